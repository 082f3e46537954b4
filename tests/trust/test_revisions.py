"""A revised outcome teaches as if it had been right at once, and the state stays small."""

import numpy as np
import pytest

import trustdro as td
from trustdro.trust.replay import REVISABLE

HISTORY = td.simulate_wildfire(150)


def run(events, report, **options):
    learner = td.TrustLearner(td.AllocationProblem(5, 1), samples=20, **options)
    for event in range(events):
        learner.decide(HISTORY.forecasts[event], event)
        report(learner, event)
    return learner


def next_allocation(learner):
    return learner.decide(HISTORY.forecasts[-1], "next").allocation


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_a_revision_replaces_its_event_and_does_not_count_twice(rule):
    def first_low(learner, event):
        learner.observe(HISTORY.demand[event] * (0.5 if event == 5 else 1), event)

    right, revised, ignored = (
        run(6, report, rule=rule)
        for report in (lambda it, e: it.observe(HISTORY.demand[e], e), first_low, first_low)
    )
    assert not revised.trust.equals(right.trust)
    next_allocation(revised)  # which has learned from the low value
    assert (
        len(revised.observe(HISTORY.demand[5], 5, revise=True).revised)
        == len(ignored.observe(HISTORY.demand[5], 5).revised)
        == 3
    )
    np.testing.assert_array_equal(next_allocation(revised), next_allocation(right))
    assert not np.allclose(next_allocation(ignored), next_allocation(right))


def test_an_older_version_or_an_old_event_changes_nothing():
    learner = run(
        REVISABLE + 3, lambda it, event: it.observe(HISTORY.demand[event], event, as_of="2031-02-01")
    )
    before = learner.trust
    assert not learner.observe([1, 1, 1], REVISABLE, as_of="2031-01-01").revised
    assert learner.observe([1, 1, 1], 0, as_of="2031-03-01").revised and learner.trust.equals(before)
    learner.observe([1, 1, 1], REVISABLE, as_of="2031-03-01")
    assert not learner.trust.equals(before)


def test_the_state_grows_by_one_line_an_event(tmp_path):
    def lines(events):  # one region is never observed, so every decision keeps waiting
        learner = run(events, lambda it, event: it.observe(HISTORY.demand[event] * [1, 1, np.nan], event))
        learner.save(tmp_path / "state.json")
        assert len(learner.waiting) == events and learner.observe({"south": 5}, 0).recorded == ("south",)
        return len((tmp_path / "state.json").read_text().splitlines())

    assert lines(150) - lines(70) == 80


def test_other_costs_leave_what_was_learned():
    learner = run(6, lambda it, event: it.observe(HISTORY.demand[event], event))
    learner.decide(HISTORY.forecasts[6])
    before = learner.trust
    learner.set_problem(td.AllocationProblem(1, 9))
    assert learner.trust.equals(before)
