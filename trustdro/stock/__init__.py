"""Stock that carries over: counts, the inventory position, and the net demand to cover."""

from trustdro.stock.net import demand_paths, net_demand

__all__ = ["demand_paths", "net_demand"]
