"""Turns known outcomes into lessons, and lessons into memory.

The recent lessons are learned again from the settled memory whenever one of their values has changed. So a
revision teaches without counting its event twice, and the result does not depend on the versions in between.
"""

from dataclasses import replace

import numpy as np

from trustdro.data.records import Records
from trustdro.data.timeline import Moment
from trustdro.trust.depot import Depot
from trustdro.trust.ledger import Ledger, Lesson
from trustdro.trust.model import Learned, Model
from trustdro.trust.roster import Roster


def catch_up(model: Model, ledger: Ledger, roster: Roster, depot: Depot | None, moment: Moment) -> Learned:
    """Take in what is known at the moment of a decision, and return the memory to decide with."""
    changed = ledger.records.release(moment)
    if depot is not None:
        depot.note(changed)
    ledger.add_lessons(ledger.new_lessons(changed, ledger.records, roster.seen.shape))
    learned = replay(model, ledger, roster, depot, ledger.lessons)
    ledger.settle()
    return learned


def preview(model: Model, ledger: Ledger, roster: Roster, depot: Depot | None, delay: int) -> Learned:
    """The memory once all that the delay allows is known. Nothing is changed."""
    ledger = replace(ledger, records=ledger.records.copy())
    changed = ledger.records.release(Moment(ledger.calendar, delay))
    if depot is not None:
        depot = replace(depot, inventory=depot.inventory.copy(), records=ledger.records)
        depot.note(changed)
    lessons = ledger.lessons + ledger.new_lessons(changed, ledger.records, roster.seen.shape)
    return replay(model, ledger, roster, depot, lessons)


def replay(
    model: Model, ledger: Ledger, roster: Roster, depot: Depot | None, lessons: list[Lesson]
) -> Learned:
    learned = ledger.settled
    for lesson in lessons:
        plan = ledger.open[lesson.event].plan
        regions = plan.forecast.regions
        demands = [_outcome(ledger.records, outlook.event, regions, lesson) for outlook in plan.outlooks]
        net = demands[-1] - (depot.stock_before(lesson.event, regions) if depot and plan.supply else 0)
        values = np.array([*demands, net]).tobytes()
        if lesson.result is None or lesson.result[0] is not learned or lesson.result[1] != values:
            delay = lesson.decided - ledger.calendar.up_to(lesson.event)
            new = model.learn(
                learned, plan, roster.first(*lesson.shape), demands=demands, net=net, delay=delay
            )
            lesson.result = learned, values, new
        learned = lesson.result[2]
    return learned


def _outcome(records: Records, event: str, regions: tuple[str, ...], lesson: Lesson) -> np.ndarray:
    known = records.known(event)
    return np.array([known.get(region, np.nan) if region in lesson.regions else np.nan for region in regions])
