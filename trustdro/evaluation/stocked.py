"""The baselines when stock carries over, each with its own stock, and the stock that true demand leaves."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from trustdro.data import Forecast, Report, Round
from trustdro.data.calendar import Calendar
from trustdro.data.forecasts import positions
from trustdro.data.records import Records
from trustdro.engines import DROLayer
from trustdro.evaluation import blends, textbook
from trustdro.evaluation.trial import Trial
from trustdro.stock.inventory import Inventory
from trustdro.stock.net import net_of_stock, net_problem
from trustdro.trust import simplex
from trustdro.trust.depot import Depot, outlooks_before
from trustdro.trust.plan import Outlook, Supply
from trustdro.validation import Array

RULES = 2  # the textbook and the median come first among the methods


class Baselines:
    """One book of shipments, along the textbook, the median, each trust, each source, and any benchmark."""

    def __init__(self, trial: Trial, trusts: list[Array]) -> None:
        self._trial, self._trusts, history = trial, trusts, trial.history
        share = trial.problem.per_region(len(history.regions)).carry_over
        self._depot = Depot(Inventory(), Records(), Calendar(), history.regions, share)
        self._decided_on: dict[str, Forecast] = {}
        self._reference_on: dict[str, Forecast] = {}
        self._sums: deque[tuple[list[str], Array, Array]] = deque(maxlen=10 * textbook.WINDOW)
        self._errors: dict[str, Array] = {}

    def allocate(self) -> Array:
        """Shape (methods, M, K)."""
        shipments: list[Array] = []
        for item in self._trial.track(self._trial.items, "Comparing"):
            if isinstance(item, Report):
                records = self._depot.records.latest
                records[item.event] = {**records.get(item.event, {}), **item.demand}
                self._depot.note([item.event])
                self._errors = {e: v for e, v in self._errors.items() if item.as_of is None}
            else:
                shipments.append(self._decide(item, len(shipments)))
        return np.stack(shipments, 1)

    def _decide(self, current: Round, row: int) -> Array:
        trial, history = self._trial, self._trial.history
        forecast = current.forecast.select(regions=trial.pipeline.covered(current.forecast).regions)
        columns, problem = (
            positions(forecast.regions, history.regions),
            trial.pipeline.layer(forecast.regions).problem,
        )
        supply = self._depot.open(current, forecast.regions, counted={}, delay=trial.delay)
        methods = RULES + len(self._trusts) + len(history.sources) + (trial.reference is not None)
        supply = supply.for_each(methods)
        outlooks = _outlooks(supply, current, forecast, self._decided_on)
        share = problem.per_region(len(columns)).carry_over
        kept = share ** np.arange(len(outlooks))[::-1, None]  # of each event's leftover, by the arrival
        position = kept[0] * supply.on_hand + (kept[:-1, None] * supply.on_the_way).sum(0)

        target = _summed(outlooks, kept, problem)
        wanted = [target + self._safety_stock(outlooks, kept, target, columns, problem) - position[0]]
        wanted.append(target - position[1])
        if (reference := trial.reference) is not None:
            own = replace(current, earlier=reference.earlier[row] if reference.earlier else {})
            alone = reference.forecasts[row].select(regions=forecast.regions)
            wanted.append(
                _summed(_outlooks(supply, own, alone, self._reference_on), kept, problem) - position[-1]
            )
        ruled = [textbook.within_limits(amounts, problem) for amounts in wanted]
        trusts = [trust[row][:, columns] for trust in self._trusts]
        shipped = np.vstack(
            [*ruled[:RULES], self._on_blends(outlooks, supply, trusts, problem), *ruled[RULES:]]
        )
        self._depot.ship(outlooks, shipped)
        self._depot.calendar.add(current.event)
        wide = np.full((methods, len(history.regions)), np.nan)
        wide[:, columns] = shipped
        return wide

    def _on_blends(self, outlooks: list[Outlook], supply: Supply, trusts: list[Array], problem: Any) -> Array:
        """The learner's own policy, with nothing learned: on each trust and on each source alone."""
        demands = []
        for outlook in outlooks:
            blend, present = self._trial.pipeline.blend(outlook.forecast), outlook.forecast.present
            fused = [blend(simplex.among(torch.from_numpy(trust), present)) for trust in trusts]
            demands.append(torch.cat([torch.stack(fused), blends.alone(outlook.forecast, fused[0])]))
        own = slice(RULES, RULES + len(demands[0]))
        values = problem.per_region(supply.on_hand.shape[-1])
        stock, net = net_of_stock(demands, supply.on_hand[own], supply.on_the_way[:, own], values)
        return DROLayer(net_problem(problem, stock[0].numpy(), net[0].numpy()))(net).numpy()

    def _safety_stock(
        self, outlooks: list[Outlook], kept: Array, target: Array, columns: Array, problem: Any
    ) -> Array:
        """From the errors of the summed forecasts, over the last rounds whose events are all known."""
        depot, errors = self._depot, []
        for events, weights, summed in reversed(self._sums):
            if events[-1] not in self._errors and depot.records.known(events[-1]):
                self._errors[events[-1]] = (weights * [depot.demand(event) for event in events]).sum(
                    0
                ) - summed
            errors += [self._errors[events[-1]][columns]] if events[-1] in self._errors else []
            if len(errors) == textbook.WINDOW:
                break
        wide = np.full((len(kept) + 1, len(depot.regions)), np.nan)
        wide[:, columns] = np.vstack([kept, target])
        self._sums.append(([outlook.event for outlook in outlooks], wide[:-1], wide[-1]))
        return textbook.safety_stock(np.reshape(errors, (-1, len(columns))), problem)


def _outlooks(
    supply: Supply, current: Round, forecast: Forecast, decided_on: dict[str, Forecast]
) -> list[Outlook]:
    decided_on[current.event] = forecast
    return [
        *outlooks_before(supply, current, forecast, decided_on),
        Outlook(current.event, forecast, forecast.consensus()[:, 0]),
    ]


def _summed(outlooks: list[Outlook], kept: Array, problem: Any) -> Array:
    return (kept * [textbook.critical_quantile(outlook.forecast, problem) for outlook in outlooks]).sum(0)


def true_stock(trial: Trial, shipments: Array) -> Array:
    """The stock before each shipment, shape (methods, M, K).

    Where demand is not observed, the consensus stands in.
    """
    history, inventory = trial.history, Inventory()
    for row, (event, forecast) in enumerate(zip(history.events, history.forecasts, strict=True)):
        expected = np.nan_to_num(forecast.consensus()[:, 0]).clip(0)
        inventory.write(inventory.append(event), shipped=np.nan_to_num(shipments[:, row]), expected=expected)
    records = Records(
        {report.event: dict(report.demand) for report in history.reports("newest", with_skipped=True)}
    )
    share = trial.problem.per_region(len(history.regions)).carry_over
    depot = Depot(inventory, records, Calendar(history.events), history.regions, share)
    depot.note([event for event in records.latest if event not in depot.calendar.place])
    decided = (index for index, line in enumerate(inventory.lines) if line.event in depot.calendar.place)
    return np.stack([np.broadcast_to(depot.stock(index), shipments[:, 0].shape) for index in decided], 1)
