"""The allocation as the planner reads it."""

import tracemalloc

import numpy as np
import pytest

import trustdro as td
from trustdro.trust.text import AllocationText

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")


def text_of(mean, std, *, whole_units=False, **limits):
    learner = td.TrustLearner(td.AllocationProblem(1, 1, **limits), rule="trust-only", samples=201)
    return AllocationText(learner.decide(td.Forecast.from_normal([mean], std), whole_units=whole_units), {})


def test_a_row_has_three_digits_of_its_largest_number_and_the_total_no_quantiles():
    text = text_of([1234.56, 45.678, 0.12345, 1e-15], [100, 4, 0.01, 1e-16])
    assert text.rows == [
        ["0", "1,235", "1,070", "1,235", "1,399", "40"],
        ["1", "45.7", "39.1", "45.7", "52.3", "1.6"],
        ["2", "0.123", "0.107", "0.123", "0.140", "0.004"],
        ["3", "0", "0", "0", "0", "0"],
    ]
    assert text.total == ["total", "1,280", "", "", "", "41"] and text.selection == ""
    assert text_of([5], 1).total == []


@pytest.mark.parametrize(
    ("options", "sent"),
    [({"pack_size": 0.25}, ["112.25", "3", "115.25"]), ({"whole_units": True}, ["112", "3", "115"])],
)
def test_packs_are_shown_as_they_are_sent(options, sent):
    text = text_of([112.3, 3.1], 0.5, **options)
    assert [row[1] for row in (*text.rows, text.total)] == sent


def test_it_says_why_the_budget_counts_more_than_is_sent():
    assert text_of([100, 200], 5, budget=151.5).spending == "This takes 151.5 of the budget of 151.5."
    assert text_of([100, 200], 5, budget=500).spending == "This takes 300 of the budget of 500."
    assert text_of([100, 200], 5, budget=500, usage=[1, 1.5]).spending == (
        "This takes 400 of the budget of 500. "
        "The 300 units sent take 400 because each counts with its usage of 1 to 1.5."
    )


def test_of_hundreds_of_regions_those_that_matter_have_a_row():
    mean, std = np.full(300, 100.0), np.ones(300)
    mean[200:210], std[50:60] = np.arange(1000, 1010), 30
    text = text_of(mean, std)
    assert [row[0] for row in text.rows] == [
        *map(str, [*range(209, 199, -1), *range(50, 60)]),
        "280 other regions",
    ]
    assert (text.rows[-1][1], text.total[1]) == ("28,000", "39,045") and "largest" in text.selection


def test_a_small_flagged_region_among_hundreds_is_shown():
    learner, usual = td.TrustLearner(td.AllocationProblem(5, 1)), np.arange(1.0, 151)
    for _ in range(4):
        learner.decide(td.Forecast.from_normal([usual], 0.1 * usual))
        learner.observe(usual)
    wild = np.where(usual == 3, 30, usual)
    text = AllocationText(learner.decide(td.Forecast.from_normal([wild], 0.1 * usual)), {"2": "Elm"})
    assert text.rows[-2][0] == "Elm (!)" and [note[:8] for note in text.footnotes] == ["(!) Elm:"]


def test_without_roads_nothing_takes_memory_for_each_pair_of_regions():
    learner = td.TrustLearner(td.AllocationProblem(5, 1), samples=2)
    decision = learner.decide(td.Forecast.from_points(np.ones((1, 3000))))
    tracemalloc.start()
    learner.set_problem(td.AllocationProblem(5, 1))
    remarks, peak = decision.remarks, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert remarks == [] and peak < 3000**2
