"""The learner's record of its decisions, of their outcomes, and of which outcomes have taught it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice

from trustdro.data.calendar import Calendar
from trustdro.data.records import Records
from trustdro.trust.model import Learned
from trustdro.trust.plan import Plan
from trustdro.validation import Array

REVISABLE = 4  # for this many decisions, a lesson is learned again when its outcome is revised
PATIENCE = 52  # after this many later lessons, a decision still without its outcome gives up its plan


@dataclass
class Entry:
    """One decided event."""

    listed: tuple[str, ...]  # the regions, as the forecast listed them
    regions: tuple[str, ...]  # those that were covered
    allocation: Array


@dataclass
class Open:
    """A decision that can still teach."""

    plan: Plan
    taught: frozenset[str] = frozenset()
    passed: int = 0  # how many lessons of later events have been settled


@dataclass
class Lesson:
    """The outcome of one event in some regions, as it first became known."""

    event: str
    regions: frozenset[str]
    decided: int  # how many decisions had been made by then
    shape: tuple[int, ...]  # of the roster by then
    result: tuple[Learned, bytes, Learned] | None = (
        None  # from this memory, these values gave that; never stored
    )


@dataclass
class Ledger:
    """What has been learned is ``settled``, followed by the ``lessons`` with their outcomes as now known."""

    calendar: Calendar = field(default_factory=Calendar)
    entries: dict[str, Entry] = field(default_factory=dict)
    records: Records = field(default_factory=Records)
    open: dict[str, Open] = field(default_factory=dict)
    settled: Learned = field(default_factory=Learned)
    lessons: list[Lesson] = field(default_factory=list)
    consensus: dict[str, float] = field(default_factory=dict)  # at the last event

    def record(self, event: str, entry: Entry, plan: Plan) -> None:
        """Enter a decision, or replace that of the same event."""
        self.calendar.add(event)
        self.entries[event], self.open[event] = entry, Open(plan)
        if event == self.calendar.events[-1]:
            self.consensus = dict(zip(entry.regions, plan.outlooks[-1].consensus.tolist(), strict=True))

    def missing(self, event: str) -> tuple[str, ...]:
        """The regions that were allocated to and have no outcome yet."""
        recorded = self.records.latest.get(event, {})
        return tuple(region for region in self.entries[event].regions if region not in recorded)

    def recent_outcomes(self, count: int) -> list[tuple[str, Mapping[str, float]]]:
        """The last events with their demand as far as it is known, the newest first."""
        return [(event, self.records.known(event)) for event in islice(reversed(self.entries), count)]

    def new_lessons(self, events: list[str], records: Records, shape: tuple[int, ...]) -> list[Lesson]:
        """The outcomes among these events that are known and have not taught yet."""
        lessons = []
        for event in sorted(self.open.keys() & set(events), key=self.calendar.place.__getitem__):
            untaught = (records.known(event).keys() & self.entries[event].regions) - self.open[event].taught
            if untaught:
                lessons.append(Lesson(event, frozenset(untaught), len(self.calendar), shape))
        return sorted(lessons, key=lambda lesson: bool(self.open[lesson.event].taught))  # stragglers last

    def add_lessons(self, lessons: list[Lesson]) -> None:
        self.lessons += lessons
        for lesson in lessons:
            self.open[lesson.event].taught |= lesson.regions

    def settle(self, age: int = REVISABLE) -> None:
        """Make lessons of this age final, and drop the plans that can teach no more.

        All must have results.
        """
        while self.lessons and len(self.calendar) - self.lessons[0].decided >= age:
            lesson, place = self.lessons.pop(0), self.calendar.place
            assert lesson.result is not None
            self.settled, needed = lesson.result[2], {other.event for other in self.lessons}
            for event, decision in list(self.open.items()):
                if place[event] > place[lesson.event]:
                    break
                decision.passed += event != lesson.event
                if event not in needed:
                    decision.plan.run = None
                    if decision.passed >= PATIENCE or len(decision.taught) == len(
                        self.entries[event].regions
                    ):
                        del self.open[event]
