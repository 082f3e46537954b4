"""The demand that has been reported, and the part of it that decisions may use so far."""

import math
from dataclasses import dataclass, field

from trustdro.data.timeline import Moment, Report

Demand = dict[str, float]


@dataclass
class Held:
    """An event's reports that no decision has been allowed to see yet, and what was known before them."""

    known: Demand
    reports: list[Report]


@dataclass
class Records:
    """By event. Reports may come early; they are held until `release` finds that their time has come."""

    latest: dict[str, Demand] = field(default_factory=dict)
    as_of: dict[str, str] = field(default_factory=dict)  # of the newest version taken
    held: dict[str, Held] = field(default_factory=dict)

    def known(self, event: str) -> Demand:
        return self.held[event].known if event in self.held else self.latest.get(event, {})

    def differing(self, report: Report) -> dict[str, tuple[float, float]]:
        """The recorded and the reported value, where both exist and differ."""
        return {
            region: (kept, report.demand[region])
            for region, kept in self.latest.get(report.event, {}).items()
            if not math.isclose(kept, report.demand.get(region, kept), rel_tol=1e-12)
        }

    def add(self, report: Report) -> None:
        event = report.event
        if report.demand:
            self.held.setdefault(event, Held(self.latest.get(event, {}), [])).reports.append(report)
            self.latest[event] = {**self.latest.get(event, {}), **report.demand}
        if report.as_of is not None:
            self.as_of[event] = report.as_of

    def release(self, moment: Moment) -> list[str]:
        """Let decisions use what is known at this moment. Returns the events whose known demand changed."""
        changed = []
        for event, held in list(self.held.items()):
            due = [report for report in held.reports if moment.knows(report)]
            if not due:
                continue
            changed.append(event)
            known = held.known | {region: value for report in due for region, value in report.demand.items()}
            self.held[event] = Held(known, [report for report in held.reports if report not in due])
            if not self.held[event].reports:
                del self.held[event]
        return changed

    def copy(self) -> "Records":
        """A copy to release reports in. It shares the rest."""
        return Records(self.latest, self.as_of, dict(self.held))
