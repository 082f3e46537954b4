"""What a report of demand adds to the book."""

import math
from collections.abc import Collection, Mapping
from itertools import compress
from typing import NamedTuple

from trustdro.book.facts import Book
from trustdro.book.rounds import Fact, Report
from trustdro.book.timeline import is_nominal, known_at
from trustdro.labels import event_key


class News(NamedTuple):
    first: dict[str, float]  # where nothing was on record
    revised: dict[str, tuple[float, float]]  # the recorded and the reported value
    facts: tuple[Fact, ...]


def news_in(book: Book, report: Report, regions: Collection[str], *, revise: bool) -> News:
    """Each of these regions is judged alone, and takes no version that is older than its own."""
    event, as_of, recorded = report.event, report.as_of, book.values("demand", report.event)
    if not recorded and as_of is None:  # the usual case
        first = {region: value for region, value in report.demand.items() if region in regions}
        sold_out = tuple(sorted(first.keys() & set(report.sold_out))) if report.sold_out else ()
        return News(first, {}, (Fact("demand", event, first, None, report.nominal, sold_out),))
    outdated = _outdated(book, report)
    given = {r: value for r, value in report.demand.items() if r in regions and r not in outdated}
    first = {region: value for region, value in given.items() if region not in recorded}
    revised = differing(recorded, given)
    taken = first | {region: now for region, (_, now) in revised.items() if revise or as_of}
    alike = {r: value for r, value in given.items() if r in recorded and r not in revised}
    taken |= _marked_anew(book, report, alike, revise=revise or bool(as_of))
    sold_out = tuple(sorted(taken.keys() & set(report.sold_out or ())))
    repeated = given.keys() - taken.keys() if known_at(as_of) > -math.inf else set()
    stamped = (fact.values for fact in book.of("demand").get(event, ()) if fact.as_of == as_of)
    confirmed = Fact("confirmed", event, dict.fromkeys(repeated.difference(*stamped), known_at(as_of)))
    return News(
        first, revised, (Fact("demand", event, taken, as_of, is_nominal(report), sold_out), confirmed)
    )


def _marked_anew(book: Book, report: Report, values: dict[str, float], *, revise: bool) -> dict[str, float]:
    """The recorded values that are now said to have sold out. Only a revision takes that back."""
    if report.sold_out is None:
        return {}
    marked = set(compress(values, book.sold_out(report.event, tuple(values))))
    changed = (set(report.sold_out) ^ marked) if revise else set(report.sold_out) - marked
    return {region: value for region, value in values.items() if region in changed}


def differing(recorded: Mapping[str, float], given: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    pairs = {region: (recorded[region], value) for region, value in given.items() if region in recorded}
    return {region: pair for region, pair in pairs.items() if not math.isclose(*pair, rel_tol=1e-12)}


def _outdated(book: Book, report: Report) -> set[str]:
    if (as_of := report.as_of) is None:
        return set()
    facts, time = book.of("demand").get(report.event, ()), known_at(as_of)
    newer = (fact.values for fact in facts if fact.as_of and event_key(fact.as_of) > event_key(as_of))
    return {r for r, confirmed in book.values("confirmed", report.event).items() if confirmed > time}.union(
        *newer
    )
