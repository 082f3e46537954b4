"""Stock that carries over: from demand paths to net demand, and the stock's own book."""

from trustdro.stock.net import demand_paths, net_demand

__all__ = ["demand_paths", "net_demand"]
