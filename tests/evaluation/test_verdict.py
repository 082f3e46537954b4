"""The verdict says what the losses show, for all events and for the latest half."""

import numpy as np
import pytest

import trustdro as td
from trustdro.evaluation.gain import measure_gain
from trustdro.evaluation.verdict import Match, verdict
from trustdro.studies import wildfire_problem

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
PROBLEM, ONES = td.AllocationProblem(5, 1), np.ones(40)


def said(ours, theirs=ONES):
    halves = (ours, theirs), (ours[len(ours) // 2 :], theirs[len(ours) // 2 :])
    return verdict(*(Match("x", "X", len(a), a.mean(), b.mean(), measure_gain(a, b)) for a, b in halves))


@pytest.mark.parametrize(
    ("ours", "words"),
    [
        (1.2 * ONES, "did not help. Over the latest 20 of 40 events, the loss was 20.0% higher than with X"),
        (0.8 * ONES, "Learning helped. "),
        (ONES, "did not help. Over the latest 20 of 40 events, the loss was the same"),
        (np.repeat([1.5, 0.7], 20), "did not help overall, but has lately"),
        (np.repeat([0.5, 1.1], 20), "may have helped at first, but not lately"),
        (np.repeat([1.2, 0.7], 20), "has helped lately"),
        (np.repeat([1.2, 0.7, 1.2, 0.7], 10), "may have helped. "),
        (np.append(20, ONES[1:] / 100), "a few events carry too much of it"),
    ],
)
def test_the_opening_follows_both_spans(ours, words):
    assert words in said(ours) and "-100%" not in said(ours)


def test_no_share_of_nothing_and_no_interval_of_a_few():
    assert "too few events" in said(0.8 * ONES[:3], ONES[:3])
    assert "%" not in said(0 * ONES, 0 * ONES) + said(ONES, 0 * ONES) + said(ONES, 1e-3 * ONES)


def test_the_papers_example_reads_as_the_success_that_it_is():
    result = td.backtest(wildfire_problem(), td.simulate_wildfire(50))
    means = result.losses.iloc[25:].mean()
    expected = 1 - means["learned"] / means[["equal", "textbook", "median"]].min()
    assert result.gain_latest_half.value == pytest.approx(expected) and expected > 0.8
    assert result.gain.verdict.startswith(("Learning helped.", "Learning has helped lately."))
    assert f"latest 25 of 50 events, the loss was {expected:.1%} lower" in result.gain.verdict
    assert result.better_source is None


def test_the_median_is_the_rival_when_it_is_best():
    generator = np.random.default_rng(0)
    mean = generator.uniform(100, 200, (30, 6))
    sources = mean[:, None] * np.c_[[1, 1, 1.9]]
    history = td.History([td.Forecast.from_normal(m, 10) for m in sources], generator.normal(mean, 10))
    result = td.backtest(PROBLEM, history)
    np.testing.assert_allclose(result.shipments[result.methods.index("median")], mean + 9.674216)
    assert result.rival == "median" and "the sources' median as stated" in result.gain.verdict


@pytest.mark.parametrize(
    ("error", "gaps", "named"), [(0, 0, "b"), (0.2, 0, "b"), (0.2, 20, None), (30, 0, None)]
)
def test_a_source_that_is_clearly_better_alone_is_named(error, gaps, named):
    generator = np.random.default_rng(0)
    demand = generator.uniform(100, 200, (30, 2))
    points = generator.normal(demand[:, None], np.c_[[30, error, 30]])
    points[:gaps, 1] = np.nan
    result = td.backtest(
        PROBLEM, td.History([td.Forecast.from_points(p, list("abc")) for p in points], demand)
    )
    assert result.better_source == named
    assert ("'b' alone would have done clearly better" in result.gain.verdict) == bool(named)
