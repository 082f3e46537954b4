"""State and work grow in proportion to the events. Work is counted here, and timed in the benchmark."""

import _book
import pytest

import trustdro as td
from trustdro.book.fold import Stock
from trustdro.book.timeline import Moment


@pytest.mark.slow
@pytest.mark.parametrize("scenario", _book.SCENARIOS)
def test_four_times_the_events_take_not_much_more_than_four_times_the_state_and_work(scenario, monkeypatch):
    calls, found = [], []
    for owner, name in ((Moment, "knows"), (Stock, "costs_at")):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, method=method, **k: calls.append(1) or method(*a, **k))
    for events in (70, 280):
        calls.clear()
        found.append(
            (_book.measure(scenario, events, regions=1, samples=4, rule="trust-only")[1], len(calls))
        )
    (small, few), (large, many) = found
    assert small < large < 6 * small and few < many < 7 * few


def test_reading_trust_at_each_step_does_not_fold_the_stock_from_the_start(monkeypatch):
    learner = td.TrustLearner(td.AllocationProblem(5, 1), carry_over=1, delay=1, samples=4, rule="trust-only")
    calls, costs_at = [], Stock.costs_at
    monkeypatch.setattr(
        Stock, "costs_at", lambda *arguments: calls.append(len(learner.events)) or costs_at(*arguments)
    )
    for event in range(40):
        learner.decide(
            td.Forecast.from_points([[90], [110]]),
            event,
            earlier={event - 1: td.Forecast.from_points([[90], [110]])},
        )
        learner.observe([100], event)
        assert not learner.trust.empty
    assert 0 < calls.count(39) <= calls.count(10)
