"""The parts of the report that change every week, which `allocate` and `update` rewrite in place."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np

from trustdro.book.accounts import least_shortage
from trustdro.evaluation.trial import NOT_OBSERVED
from trustdro.labels import amount, printable
from trustdro.trust import TrustLearner
from trustdro.trust.text import AllocationText

MOST_EVENTS = 12
PARTS = ("notes", "latest", "since")


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("trustdro", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "amount": amount,
        "printable": printable,
        "share": lambda v, digits=0: f"{v:.{digits}%}" if v == v else "",
    }
    environment.filters["ratio"] = lambda value: f"{value:.3f}" if value == value else ""
    environment.globals["AllocationText"] = AllocationText
    return environment


def with_week(
    page: str,
    learner: TrustLearner,
    *,
    trained: int | None,
    places: Mapping[str, str],
    notes: Sequence[str],
    read: str,
) -> str:
    """The page with the latest warnings and decision, and the outcomes after ``trained`` events."""
    if "<title>trustdro report</title>" not in page or "<body>" not in page:
        raise ValueError("it is not the report that trustdro wrote")
    if "<!-- latest -->" not in page:  # a page from before it had these parts
        page = page.replace(
            "<body>", "<body>\n" + "".join(f"<!-- {part} --><!-- /{part} -->\n" for part in PARTS), 1
        )
    page = re.sub(rf"<li>{NOT_OBSERVED} .*</li>\n", "", page)  # the table of outcomes says what waits now
    page = re.sub(r'<div class="warnings"><h2>[^<]*</h2>\n<ul>\n</ul></div>\n', "", page)
    macros: Any = templates().get_template("week.html.jinja").module
    trust = learner.trust.mean(axis=1).sort_values(ascending=False)
    decision = learner.latest_decision()
    notes = [note for note in notes if decision is None or note != decision.assumption]
    parts = {
        "notes": macros.warnings(notes, "Warnings from this week's files"),
        "since": macros.since(_outcomes(learner, trained), trust, read),
    }
    for name, html in (parts | ({"latest": macros.latest(decision, places)} if decision else {})).items():
        start, end = page.index(opening := f"<!-- {name} -->") + len(opening), page.index(f"<!-- /{name} -->")
        page = f"{page[:start]}{html}{page[end:]}"
    return page


def _outcomes(learner: TrustLearner, trained: int | None) -> list[dict[str, Any]]:
    """The newest events first, from the backtest's last on."""
    calendar = learner.book.calendar
    events = calendar.events[calendar.place[calendar.rounds[max((trained or 0) - 1, 0)]] :][-MOST_EVENTS:]
    rows = []
    for event, part in (
        learner.allocation_table(events).dropna(subset="allocation").groupby("event", sort=False)
    ):
        sent, demand = part.get("shipped", part["allocation"]), part["demand"].sum()
        there = sent + part.get("stock", 0) + part.get("received", 0)
        sold_out = np.asarray(part.get("sold_out", False))
        gap = least_shortage((part["demand"] - there).to_numpy(), sold_out)
        wanted, gap = (there + gap).sum(), gap[~np.isnan(gap)]
        short, spare = gap.clip(min=0).sum(), (-gap).clip(min=0).sum()
        outcome = {
            "demand": demand,
            "met": 1 - short / (wanted or 1),
            "sold_out": sold_out.any(),
            "short": short,
            "spare": spare,
            "loss": part["loss"].sum(),
        }
        rows.append({"event": event, "sent": sent.sum(), "known": len(gap) > 0} | outcome)
    return rows[::-1]
