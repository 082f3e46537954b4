"""State and work grow in proportion to the events. Work is counted here, and timed in the benchmark."""

import _book
import pytest

from trustdro.book.fold import Stock
from trustdro.book.timeline import Moment


@pytest.mark.parametrize("scenario", _book.SCENARIOS)
def test_four_times_the_events_take_not_much_more_than_four_times_the_state_and_work(scenario, monkeypatch):
    calls, found = [], []
    for owner, name in ((Moment, "knows"), (Stock, "costs_at")):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, method=method, **k: calls.append(1) or method(*a, **k))
    for events in (50, 200):
        calls.clear()
        found.append(
            (_book.measure(scenario, events, regions=1, samples=4, rule="trust-only")[1], len(calls))
        )
    (small, few), (large, many) = found
    assert small < large < 6 * small and few < many < 7 * few
