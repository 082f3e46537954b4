import copy

import numpy as np
import pytest
from _fields import one_good_source

import trustdro as td
from trustdro.engines.exact import ExactEngine
from trustdro.studies import fixed_trust_losses, wildfire_problem
from trustdro.studies.wildfire import PAPER_BIAS
from trustdro.trust import FiniteDifference, PaperRule

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")


def learn(history, problem=None, **options):
    learner, losses = td.TrustLearner(problem or wildfire_problem(), **options), []
    for forecast, demand in zip(history.forecasts, history.demand, strict=True):
        learner.decide(forecast)
        losses.append(learner.observe(demand).loss)
    return learner, np.array(losses)


def test_the_wildfire_target():
    losses = []
    for seed in range(10):
        trust = learn(td.simulate_wildfire(seed=seed))[0].trust
        losses.append(
            fixed_trust_losses(
                wildfire_problem(), td.simulate_wildfire(100, seed=seed, test=True), trust
            ).mean()
        )
    assert np.median(losses) <= 2_000


def test_trust_recovers_when_the_biases_swap():
    bias = np.where(np.arange(150)[:, None, None] < 100, PAPER_BIAS, PAPER_BIAS[::-1])
    runs = [learn(td.simulate_wildfire(150, seed=seed, bias=bias))[1] for seed in range(10)]
    assert min(losses[100] / losses[99] for losses in runs) > 20
    assert np.median([losses[130:].mean() / losses[80:100].mean() for losses in runs]) <= 1.05


def test_a_clearly_better_source_is_soon_followed_in_a_single_region():
    totals, problem = np.zeros(2), td.AllocationProblem(5, 1)
    for seed in range(10):
        history = one_good_source(seed, regions=1)
        alone = td.History([forecast.select(["0"]) for forecast in history.forecasts], history.demand)
        totals += [learn(sources, problem)[1][10:].sum() for sources in (history, alone)]
    assert totals[0] < 1.3 * totals[1]


def test_one_region_departs_from_the_pool_and_the_others_do_not():
    generator = np.random.default_rng(0)
    demand, noise = generator.uniform(100, 200, (60, 20)), np.array([[0.05] * 20, [0.25] * 20])
    noise[:, 0] = noise[::-1, 0]
    points = demand[:, None] * (1 + noise * generator.standard_normal((60, 2, 20)))
    history = td.History([td.Forecast.from_normal(p, noise * p.clip(0)) for p in points], demand)
    trust = learn(history, td.AllocationProblem(2, 1))[0].trust.to_numpy()[0]
    assert trust[0] < 0.5 and trust[1:].min() > 0.7


def test_point_forecasts_learn_the_margin_that_the_costs_call_for():
    generator = np.random.default_rng(0)
    history = td.History(
        [td.Forecast.from_points(np.full((1, 10), 100.0))] * 80, generator.normal(100, 20, (80, 10))
    )
    learner, _ = learn(history, td.AllocationProblem(9, 1))
    assert learner.decide(history.forecasts[0]).allocation.mean() == pytest.approx(
        100 + 1.2816 * 20, rel=0.04
    )


@pytest.mark.parametrize("gradient", ["analytic", "finite-difference"])
def test_the_papers_rule_is_update_18(gradient):
    mean, demand = np.array([[110.0, 60], [70, 150]]), [100.0, 100.0]
    history = td.History([td.Forecast.from_normal(mean, 0)], [demand])
    learner, _ = learn(history, td.AllocationProblem(5, 1), rule=PaperRule(1e-3), gradient=gradient)
    expected = 0.5 - 1e-3 * mean * [-5, 1]  # short in the first region, and over in the second
    np.testing.assert_allclose(learner.trust, expected / expected.sum(0))


def test_the_papers_rule_stalls_at_trust_proportional_to_the_forecasts():
    learner, _ = learn(td.simulate_wildfire(20), rule="paper")
    np.testing.assert_allclose(learner.trust, PAPER_BIAS / PAPER_BIAS.sum(0), atol=0.01)


@pytest.mark.parametrize(("gradient", "solves"), [("analytic", 1), (FiniteDifference(), 1 + 2 * 3 * 4)])
def test_solves_per_event(monkeypatch, gradient, solves):
    calls, solve = [], ExactEngine.__call__
    monkeypatch.setattr(ExactEngine, "__call__", lambda *arguments: calls.append(1) or solve(*arguments))
    learner, _ = learn(td.simulate_wildfire(1, sources=3, regions=4), gradient=gradient, rule="trust-only")
    assert learner.trust.to_numpy().std() > 0 and len(calls) == solves


def test_estimators_and_engines_learn_the_same_trust():
    history = td.simulate_wildfire(8)
    reference = learn(history)[0].trust
    np.testing.assert_allclose(learn(history, gradient=FiniteDifference(1e-7))[0].trust, reference, atol=1e-5)
    np.testing.assert_allclose(learn(history, engine="cvxpylayers")[0].trust, reference, atol=1e-6)


def test_absent_and_late_sources_and_regions():
    learner = td.TrustLearner(td.AllocationProblem(5, 1))
    learner.decide(td.Forecast.from_points([[100], [50]], ["good", "bad"], ["a"]))
    learner.observe([100])
    ratio = learner.trust["a"]["good"] / learner.trust["a"]["bad"]
    wider = td.Forecast.from_points([[100, np.nan], [50, 30], [80, 40]], ["good", "bad", "new"], ["a", "b"])
    decision = learner.decide(wider)
    assert decision.trust[0, 1] == 0 and decision.trust.sum(0) == pytest.approx([1, 1])
    good, bad, new = decision.trust[:, 0]
    assert ratio > 1.5 and good > 1.5 * bad and 0.15 < new < good


def test_a_region_without_a_forecast_is_named_and_left_out():
    learner = td.TrustLearner(td.AllocationProblem([5, 1, 1], [1, 1, 5]), regions=["a", "b", "c"], samples=6)
    draws = np.arange(6.0) + np.array([[0], [np.nan], [0]])
    with pytest.warns(td.DataWarning, match="no source covers 'b'"):
        decision = learner.decide(td.Forecast.from_samples([draws], regions=["c", "b", "a"]))
    assert (decision.regions, decision.uncovered, decision.allocation.tolist()) == (
        ("c", "a"),
        ("b",),
        pytest.approx([0, 4]),
    )
    assert learner.observe({"a": 5, "b": 9, "c": 3}).loss == pytest.approx(5 + 3)


def test_a_missing_outcome_is_not_scored_and_can_come_later():
    forecast = td.Forecast.from_points([[100, 100], [50, 50]], regions=["a", "b"])
    learner = td.TrustLearner(td.AllocationProblem(5, 1), rule="paper", gradient="analytic")
    learner.decide(forecast, "week")
    assert learner.observe([100, np.nan]).loss == 125
    assert learner.trust["b"].tolist() == [0.5, 0.5] and learner.waiting == {"week": ("b",)}
    first = learner.trust["a"].tolist()
    outcome = learner.observe({"a": 90, "b": 100}, "week")
    assert (outcome.recorded, outcome.revised, learner.waiting) == (("b",), {"a": (100, 90)}, {})
    assert learner.trust["a"].tolist() == pytest.approx(first) and learner.trust[
        "b"
    ].tolist() == pytest.approx(first)


@pytest.mark.parametrize("fusion", ["normal", "quantile", "robust-quantile", "mixture"])
def test_saving_at_every_step_changes_nothing(tmp_path, fusion):
    history, path = td.simulate_wildfire(7, sources=3), tmp_path / "state.json"
    problem = td.AllocationProblem([5, 4, 3], 1, budget=400, support=(0, [300, np.inf, 250]), radius=1)
    steady, losses = learn(history, problem, fusion=fusion, delay=2)
    td.TrustLearner(problem, fusion=fusion, delay=2).save(path)
    for forecast, demand, loss in zip(history.forecasts, history.demand, losses, strict=True):
        learner = td.TrustLearner.load(path)
        learner.decide(forecast)
        copy.deepcopy(learner).save(path)
        learner = td.TrustLearner.load(path)
        assert learner.observe(demand).loss == loss
        learner.save(path)
    assert learner.trust.equals(steady.trust)


def test_all_zeros_stay_finite():
    history = td.History([td.Forecast.from_points(np.zeros((3, 2)))] * 12, np.zeros((12, 2)))
    result = td.backtest(td.AllocationProblem(5, 1, budget=0), history)
    assert (result.losses == 0).all(axis=None) and np.allclose(result.trust, 1 / 3)
    assert "did not help" in result.gain.verdict


def test_misuse_is_explained_and_changes_nothing():
    learner, forecast = td.TrustLearner(td.AllocationProblem([5, 4], 1)), td.Forecast.from_points([[1, 2]])
    for call, message in [
        (lambda: learner.observe([1, 2]), "no decision is waiting"),
        (lambda: learner.decide(td.Forecast.from_points([[1, 2, 3]])), "has 2 regions, but 3"),
        (lambda: learner.decide(forecast, budget=-1), "budget"),
        (lambda: td.TrustLearner(learner.problem, rule="sgd"), "choose from adaptive"),
    ]:
        with pytest.raises(td.InputError, match=message):
            call()
    assert learner.events == () and learner.trust.empty
    learner.decide(forecast)
    with pytest.raises(td.InputError, match="each of 2 regions"):
        learner.observe([1, 2, 3])
    learner.observe([1, 2])
    with pytest.raises(td.InputError, match="has its outcome already"):
        learner.decide(forecast, 1)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_general_problem_has_no_amounts_by_region(size):
    problem = td.DROProblem(size, lambda x: [td.Block([([5, 5], -5 * x.sum()), ([-1, -1], x.sum())])])
    learner = td.TrustLearner(problem, samples=5)
    learner.decide(td.Forecast.from_points([[100, 30]]))
    for call in (learner.allocation_table, lambda: learner.record_shipment([1, 2], 1)):
        with pytest.raises(td.InputError, match="only an AllocationProblem"):
            call()
    assert learner.observe([150, 10]).loss == pytest.approx(150)
