"""What the recorded decisions have cost, on the latest reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from trustdro.trust.depot import Depot
from trustdro.trust.ledger import Ledger
from trustdro.trust.pipeline import Pipeline
from trustdro.validation import Array


@dataclass
class Scores:
    ledger: Ledger
    pipeline: Pipeline
    depot: Depot | None

    def loss(self, event: str, demand: dict[str, float]) -> float:
        """The loss in the regions that ``demand`` names."""
        return float(self._losses(event, self._row(event, demand)).sum())

    def columns(self, event: str) -> dict[str, Any]:
        """An allocation's rows of a table."""
        entry, demand = (
            self.ledger.entries[event],
            self._row(event, self.ledger.records.latest.get(event, {})),
        )
        loss = np.where(np.isnan(demand), np.nan, self._losses(event, demand) + 0.0)
        stock = {"stock": self.depot.stock_before(event, entry.regions)} if self.depot else {}
        return {
            "event": event,
            "region": entry.regions,
            "allocation": entry.allocation,
            "demand": demand,
            "loss": loss,
            **stock,
        }

    def _row(self, event: str, demand: dict[str, float]) -> Array:
        return np.array([demand.get(region, np.nan) for region in self.ledger.entries[event].regions])

    def _losses(self, event: str, demand: Array) -> Array:
        entry, known = self.ledger.entries[event], ~np.isnan(demand)
        net = demand - (self.depot.stock_before(event, entry.regions) if self.depot else 0)
        problem = self.pipeline.layer(entry.regions).problem
        return problem.block_loss(
            torch.tensor(entry.allocation), torch.tensor(net), None if known.all() else known
        ).numpy()
