"""Weeks, months, quarters and years as pandas spells them, and steps of a month."""

import re
from calendar import monthrange
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

from trustdro.errors import InputError

WEEK = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
SPELLINGS = {1: "{year}-{number:02}", 3: "{year}Q{number}", 12: "{year}"}  # by the months that one has
PATTERNS = {1: r"([12]\d{3})-(0[1-9]|1[0-2])", 3: r"([12]\d{3})Q([1-4])", 12: r"((?:19|20)\d\d)()"}


class Period(NamedTuple):
    first: date
    last: date
    months: int  # 0 for a week

    @classmethod
    def of(cls, label: str) -> "Period | None":
        """What ``2024-01-01/2024-01-07``, ``2024-01``, ``2024Q1`` or ``2024`` stands for."""
        if week := WEEK.fullmatch(label):
            try:
                first, last = map(date.fromisoformat, week.groups())
            except ValueError:
                return None
            return cls(first, last, 0) if (last - first).days == 6 else None
        for months, pattern in PATTERNS.items():
            if match := re.fullmatch(pattern, label):
                return cls._of_months(int(match[1]), int(match[2] or 1), months)
        return None

    @classmethod
    def _of_months(cls, year: int, number: int, months: int) -> "Period":
        last_month = number * months
        last = date(year, last_month, monthrange(year, last_month)[1])
        return cls(date(year, last_month - months + 1, 1), last, months)

    def around(self, day: date) -> "Period":
        """The period of this kind that has this day."""
        if self.months:
            return self._of_months(day.year, (day.month - 1) // self.months + 1, self.months)
        first = day - timedelta((day - self.first).days % 7)
        return Period(first, first + timedelta(6), 0)

    def day_among(self, dates: Sequence[datetime]) -> date | None:
        """The day that stands for this period, if these dates are the same day of their own periods."""
        if any(moment.time() != datetime.min.time() for moment in dates):
            return None
        days = [moment.date() for moment in dates]
        if not self.months:
            weekdays = {(day - self.first).days % 7 for day in days}
            return self.first + timedelta(weekdays.pop()) if len(weekdays) == 1 else None
        same_month = len({day.month % self.months for day in days}) == 1
        same_day = len({day.day for day in days}) == 1 or all(map(ends_month, days))
        if not same_month or not same_day:
            return None
        last = self.around(days[-1]).first
        months = 12 * (self.first.year - last.year) + self.first.month - last.month
        return months_after(dates[-1], months, dates).date()

    @property
    def label(self) -> str:
        if not self.months:
            return f"{self.first}/{self.last}"
        return SPELLINGS[self.months].format(year=self.last.year, number=self.last.month // self.months)


def refuse_fiscal(frequency: str) -> None:
    """The text of a fiscal quarter or year does not say when it is, and would pass for a calendar one."""
    if re.fullmatch(r"\d*[QYA]-(?!DEC)[A-Z]{3}", frequency):
        raise InputError(
            f"periods of the fiscal frequency {frequency} cannot be dated; give their start_time"
        )


def ends_month(day: date) -> bool:
    return day.day == monthrange(day.year, day.month)[1]


def months_after(start: datetime, months: int, others: Iterable[datetime] = ()) -> datetime:
    """A month after a month's last day is the next one's last day.

    That is unless the ``others`` of its series all keep to one day, as the 30th does in February and April.
    """
    day = start.day
    if ends_month(start):
        usual = {other.day for other in others if not ends_month(other)}
        day = max(usual) if len(usual) == 1 and max(usual) >= day else 31
    year, month = divmod(12 * start.year + start.month - 1 + months, 12)
    return start.replace(year=year, month=month + 1, day=min(day, monthrange(year, month + 1)[1]))
