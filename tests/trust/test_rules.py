"""Rules on the public interface: the named ones against their formulas, and the learner's part in any."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import torch
from oracles import code_blocks

import trustdro as td
from trustdro.engines.exact import ExactEngine
from trustdro.studies import sweep, wildfire_problem
from trustdro.trust import (
    ExponentiatedGradient,
    FixedShare,
    Hedge,
    PaperRule,
    ProjectedGradient,
    Rule,
    TorchOptimizer,
    project_on_simplex,
)

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning", "error::RuntimeWarning")

PROBLEM = td.AllocationProblem(5, 1)
POINTS = td.Forecast.from_points([[80], [120]])
STEPPED = ["projected", "exponentiated", "hedge", "fixed-share", "adam"]


def update_18(trust, evidence):
    moved = np.maximum(trust - 1e-3 * evidence.gradient, 0)
    moved = np.where(moved.any(0), moved, trust)
    return moved / moved.sum(0)


@dataclass(frozen=True)
class Momentum(Rule):
    step_size: float = 1e-4

    def update(self, trust, evidence, memory):
        memory["velocity"] = 0.5 * memory["velocity"] + evidence.gradient
        return project_on_simplex(trust - self.step_size * memory["velocity"])


def path(forecasts, demands, problem=PROBLEM, **options):
    """The trust after each event."""
    learner, found = td.TrustLearner(problem, **options), []
    for forecast, demand in zip(forecasts, demands, strict=True):
        learner.decide(forecast), learner.observe(demand)
        found.append(learner.trust.to_numpy())
    return np.array(found)


def recorder():
    seen = []
    return seen, lambda trust, evidence: seen.append((trust, evidence)) or trust


def odds(*logarithms):
    """The second source's trust after these steps in its log odds."""
    return 1 / (1 + np.exp(-np.cumsum(logarithms)))


def with_share(share, *logarithms):
    trust, found = 0.5, []
    for step in logarithms:
        trust = (1 - share) * trust / (trust + (1 - trust) * np.exp(-step)) + share / 2
        found.append(trust)
    return found


# Demand is 130, 70 and 125, so any blend is short, over and short. The second source's gradient less the
# first's is -200, 40 and -200, and its own loss less the first's is 50 - 250, 50 - 10 and 25 - 225.
CONSTANT = np.array([200, -40, 200])
UNIT_FREE = CONSTANT / np.sqrt([40_000, 41_600, 81_600])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("fixed", [0.5, 0.5, 0.5]),
        (ProjectedGradient(1e-3), [0.6, 0.58, 0.68]),
        (ProjectedGradient(np.array(1e-2)), [1, 0.8, 1]),
        ("projected", 0.5 + np.cumsum(UNIT_FREE) / 8),
        (ExponentiatedGradient(1e-2), odds(2, -0.4, 2)),
        ("exponentiated", odds(*UNIT_FREE)),
        (Hedge(1e-2), odds(2, -0.4, 2)),
        ("hedge", odds(*UNIT_FREE)),
        (FixedShare(1e-2, share=0.2), with_share(0.2, 2, -0.4, 2)),
        ("fixed-share", with_share(0.05, *UNIT_FREE)),
        (Momentum(1e-3), [0.6, 0.63, 0.745]),
    ],
    ids=str,
)
def test_three_events_by_hand(rule, expected):
    found = path([POINTS] * 3, [[130], [70], [125]], rule=rule)
    np.testing.assert_allclose(found[:, 1, 0], expected, atol=1e-12)


def test_hedge_goes_by_the_sources_own_losses_and_not_by_the_gradient():
    found = path([POINTS] * 3, [[110], [90], [85]], rule=Hedge(1e-2))
    np.testing.assert_allclose(found[:, 1, 0], odds(1.5 - 0.1, 0.5 - 0.3, 0.25 - 0.35))


def test_adam_by_hand():
    trust, first, second, expected = 0.5, 0.0, 0.0, []
    for count, signal in enumerate(UNIT_FREE, 1):
        slope = trust * (1 - trust) * signal  # uphill in the second logit; the first mirrors it
        first, second = 0.9 * first + 0.1 * slope, 0.999 * second + 0.001 * slope**2
        step = 0.5 * first / (1 - 0.9**count) / (np.sqrt(second / (1 - 0.999**count)) + 1e-8)
        expected.append(trust := odds(np.log(trust / (1 - trust)) + 2 * step)[0])
    np.testing.assert_allclose(path([POINTS] * 3, [[130], [70], [125]], rule="adam")[:, 1, 0], expected)


OPTIMIZERS = [
    *(
        (name, {})
        for name in [
            "ASGD",
            "Adadelta",
            "Adafactor",
            "Adagrad",
            "Adamax",
            "AdamW",
            "NAdam",
            "RAdam",
            "RMSprop",
            "Rprop",
        ]
    ),
    ("Adam", {"weight_decay": 50.0, "amsgrad": True, "betas": (0.8, 0.9)}),
    ("SGD", {"momentum": 0.9, "dampening": 0.5}),
]


@pytest.mark.parametrize(("name", "options"), OPTIMIZERS)
def test_an_optimizer_takes_the_steps_of_a_plain_training_loop(name, options):
    history, kind = td.simulate_wildfire(7, sources=3, regions=2), getattr(torch.optim, name)
    logits, expected = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True), []
    optimizer = kind([logits], lr=0.002, **options)
    means = [forecast.moments()[0] for forecast in history.forecasts]
    for mean, demand in zip(means, history.demand, strict=True):
        optimizer.zero_grad()
        PROBLEM.loss((logits.softmax(0) * torch.tensor(mean)).sum(0), demand).backward()
        optimizer.step()
        expected.append(logits.detach().softmax(0).numpy())
    rule = TorchOptimizer(0.002, optimizer=kind, options=options)
    found = path(map(td.Forecast.from_points, means), history.demand, rule=rule, fusion="quantile")
    np.testing.assert_allclose(found - 1 / 3, np.array(expected) - 1 / 3, rtol=1e-5, atol=1e-12)
    assert rule.name == name.lower()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("delay", [0, 2])
def test_update_18_as_a_function_is_the_papers_rule(seed, delay):
    history = td.simulate_wildfire(12, sources=3, seed=seed)
    start = np.random.default_rng(seed).dirichlet([1, 1, 1], 3).T if seed else [0, 1, 0]
    given = {"problem": td.AllocationProblem(5, 1, budget=420), "initial_trust": start, "delay": delay}
    ours, theirs = (
        path(history.forecasts, history.demand, rule=rule, gradient="analytic", **given)
        for rule in (update_18, PaperRule())
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0)
    assert np.ptp(ours, axis=0).max() > 0.01


def test_the_guides_function_is_the_papers_rule_on_the_papers_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (_, code), *_ = code_blocks(Path(__file__).parents[2] / "docs" / "rules.md")
    exec(code, guide := {})
    history, given = td.simulate_wildfire(10), {"problem": wildfire_problem(), "gradient": "analytic"}
    ours, theirs = (
        path(history.forecasts, history.demand, rule=rule, **given) for rule in (guide["update"], "paper")
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0)


@pytest.mark.parametrize("rule", STEPPED)
@pytest.mark.parametrize(("cost", "amount"), [(1e6, 1e5), (1e-7, 1), (1, 1e-6)])
def test_default_steps_have_no_unit(rule, cost, amount):
    history = td.simulate_wildfire(6, sources=3)

    def run(cost, amount):
        moments = [amount * np.array(forecast.moments()) for forecast in history.forecasts]
        forecasts = [td.Forecast.from_normal(*pair) for pair in moments]
        return path(forecasts, amount * history.demand, td.AllocationProblem(5 * cost, cost), rule=rule)

    np.testing.assert_allclose(run(cost, amount), run(1, 1), atol=1e-7)


@pytest.mark.parametrize("rule", STEPPED)
@pytest.mark.parametrize("points", [[[0.3], [0.1 + 0.2]], [[0], [0]]])
def test_sources_that_differ_by_rounding_stay_equal(rule, points):
    np.testing.assert_allclose(path([td.Forecast.from_points(points)] * 3, [[1], [0], [1]], rule=rule), 0.5)


@pytest.mark.parametrize("kind", [ProjectedGradient, ExponentiatedGradient, Hedge])
def test_a_huge_step_ends_in_a_corner(kind):
    found = path([POINTS] * 2, [[130], [70]], rule=kind(1e30))
    assert found[0, :, 0].round(9).tolist() == [0, 1] and set(found[1, :, 0].round(9)) == {0, 1}


def test_a_source_whose_weight_underflows_comes_back_when_the_formula_says():
    """Five events put the first source 1,000 behind, and each later one wins back 40."""
    found = path([POINTS] * 31, [[120]] * 5 + [[80]] * 26, rule=Hedge(2))[:, 0, 0]
    np.testing.assert_allclose(found[-3:], [0, 0.5, 1], atol=1e-9)
    assert path([POINTS] * 2, [[120], [80]], rule=FixedShare(2))[:, 0, 0] == pytest.approx([0.025, 0.975])
    assert not path([POINTS] * 20, [[80]] * 20, rule=Hedge(2), initial_trust=[0, 1])[:, 0].any()


@pytest.mark.parametrize("rule", [*STEPPED, update_18, Momentum()])
def test_an_absent_source_keeps_its_share_and_the_others_learn_as_without_it(rule):
    gap = td.Forecast.from_points([[80, 70], [120, 90], [np.nan, 140]])
    found = path(
        [gap] * 3 + [td.Forecast.from_points([[1, 1]] * 3)], [[130, 99]] * 3 + [[np.nan] * 2], rule=rule
    )
    without = path([POINTS] * 3, [[130]] * 3, rule=rule)
    np.testing.assert_allclose(found[:3, :2, 0], without[..., 0], atol=1e-9)
    np.testing.assert_allclose(found[3, :, 0], [*(2 / 3 * without[-1, :, 0]), 1 / 3], atol=1e-9)


@pytest.mark.parametrize("rule", [*STEPPED, update_18, Momentum()])
def test_a_late_region_learns_as_if_it_had_come_in_time(rule):
    forecast, learner = td.Forecast.from_points([[80, 80], [120, 120]]), td.TrustLearner(PROBLEM, rule=rule)
    learner.decide(forecast, 1), learner.observe([130, 130], 1)
    learner.decide(forecast, 2), learner.observe([70, np.nan], 2)
    learner.decide(forecast, 3), learner.observe([np.nan, 70], 2)
    np.testing.assert_allclose(learner.trust["1"], learner.trust["0"], atol=1e-12)


@pytest.mark.parametrize("rule", [*STEPPED, update_18, Momentum()])
def test_a_source_and_a_region_that_join_start_as_average_ones(rule):
    learner = td.TrustLearner(PROBLEM, rule=rule)
    learner.decide(POINTS), learner.observe([130])
    before, wider = learner.trust["0"], td.Forecast.from_points([[80, 10], [120, 20], [125, 30]])
    np.testing.assert_allclose(learner.decide(wider).trust.T, [[*(2 / 3 * before), 1 / 3], [1 / 3] * 3])
    learner.observe([130, 40])
    assert (abs(learner.trust.loc["2"] - 1 / 3) > 1e-4).all()


def test_those_without_trust_learn_when_the_trusted_source_has_left():
    left = td.Forecast.from_points([[80], [120], [np.nan]])
    learner = td.TrustLearner(PROBLEM, rule=ProjectedGradient(1e-3), initial_trust=[0, 0, 1])
    (
        learner.decide(td.Forecast.from_points([[80], [120], [100]])),
        learner.decide(left),
        learner.observe([130], 2),
    )
    np.testing.assert_allclose(learner.decide(left).trust[:, 0], [0.4, 0.6])


def test_the_evidence_has_the_learners_order_and_no_gap_in_a_source():
    (seen, rule), nan = recorder(), np.nan
    learner = td.TrustLearner(PROBLEM, rule=rule)
    learner.decide(td.Forecast.from_points(np.ones((3, 3)), ["a", "b", "c"], ["x", "y", "z"]), 1)
    learner.decide(td.Forecast.from_points([[60, 120], [20, 80]], ["c", "a"], ["y", "x"]), 2)
    outcome = learner.observe({"x": 110}, 2)
    assert outcome.gradient.round(6).tolist() == [[0, -600], [0, -400]] and learner.trust.shape == (3, 3)
    ((trust, evidence),) = seen
    np.testing.assert_allclose(trust[:, 0], [0.5, 0, 0.5])
    np.testing.assert_allclose(evidence.gradient, [[-400, 0, 0], [-500, 0, 0], [-600, 0, 0]])
    np.testing.assert_allclose(evidence.source_losses, [[150, 0, 0], [80, 0, 0], [10, 0, 0]])
    np.testing.assert_allclose(evidence.forecast.moments()[0], [[80, 20, 0], [100, 40, 0], [120, 60, 0]])
    np.testing.assert_allclose([evidence.demand, evidence.allocation], [[110, nan, nan], [100, 40, 0]])
    assert evidence.loss == pytest.approx(50) and evidence.present.sum(1).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("problem", "stock", "losses"),
    [
        (td.AllocationProblem(5, 1, budget=130), {}, [[150, 0], [62.5, 87.5]]),  # 97.5 and 32.5
        (td.AllocationProblem(5, 1, carry_over=1), {"stock": [100, 0]}, [[50, 0], [10, 50]]),
        (
            td.DROProblem(1, lambda x: [td.Block([([5, 5], -5 * x[0]), ([-1, -1], x[0])])]),
            {},
            [[150, 150], [0, 0]],
        ),
    ],
    ids=["budget", "stock", "general"],
)
def test_a_sources_own_decision_is_within_the_problem(problem, stock, losses):
    seen, rule = recorder()
    learner = td.TrustLearner(problem, rule=rule, samples=3)
    learner.decide(td.Forecast.from_points([[80, 50], [120, 40]]), **stock), learner.observe([110, 50])
    assert not learner.trust.empty
    np.testing.assert_allclose(seen[0][1].source_losses, losses, atol=1e-6)


@pytest.mark.parametrize(("rule", "solves"), [("exponentiated", 1), ("hedge", 3)])
def test_the_sources_losses_are_solved_only_if_read(rule, solves, monkeypatch):
    calls, solve = [], ExactEngine.__call__
    monkeypatch.setattr(ExactEngine, "__call__", lambda *arguments: calls.append(1) or solve(*arguments))
    path([POINTS], [[110]], rule=rule)
    assert len(calls) == solves


def test_a_look_at_the_trust_does_not_run_the_rule_again():
    seen, rule = recorder()
    path([POINTS] * 8, [[110]] * 8, rule=rule)
    assert len(seen) == 8


def test_a_rule_may_write_into_its_arguments():
    def careless(trust, evidence):
        new = update_18(trust, evidence)
        for array in (trust, evidence.gradient, evidence.allocation, evidence.demand, evidence.present):
            array[:] = 0
        return new

    learner = td.TrustLearner(PROBLEM, rule=careless)
    learner.decide(POINTS)
    outcome = learner.observe([110])
    np.testing.assert_allclose(learner.trust["0"], [0.45, 0.55])
    assert outcome.gradient.round(6).tolist() == [[-400], [-600]]


@dataclass(frozen=True)
class Remembering(Rule):
    value: object = 0.0

    def update(self, trust, evidence, memory):
        memory["kept"] = self.value
        return trust


class Mutating(Rule):
    def update(self, trust, evidence, memory):
        self.count = 1


@dataclass(frozen=True)
class Unprojected(PaperRule):
    def learn(self, memory, feedback):
        return {"trust": memory["trust"] - 0.01 * (feedback.gradient - feedback.gradient.mean(0))}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda t, e: None, r"shape \(H, K\) = \(2, 1\), got None"),
        (lambda t, e: t[:, 0], r"got \(2,\)"),
        (lambda t, e: t * np.nan, "contains NaN"),
        (lambda t, e: t * np.inf, "infinite"),
        (lambda t, e: "trust", "array of numbers"),
        (lambda t, e: t - 1e-3 * e.gradient, "must sum to 1.*one sum is 2"),
        (lambda t, e: [[1.5], [-0.5]], "negative entry -0.5"),
        (Unprojected(), "negative entry"),
        (Remembering(np.zeros(3)), r"memory\['kept'\].*must broadcast"),
        (Remembering(np.nan), r"memory\['kept'\].*NaN"),
        (Mutating(), r"sets self\.count"),
    ],
)
def test_a_slip_is_named_and_nothing_is_lost(rule, message):
    learner = td.TrustLearner(PROBLEM, rule=rule)
    learner.decide(POINTS), learner.observe([110])
    with pytest.raises(td.InputError, match=message) as caught:
        learner.decide(POINTS)
    assert f"rule {learner.rule.name!r}" in str(caught.value) and learner.events == ("1",)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: td.TrustLearner(PROBLEM, rule=PaperRule), "PaperRule is a class"),
        (lambda: td.TrustLearner(PROBLEM, rule=lambda trust: trust), r"function of \(trust, evidence\)"),
        (lambda: td.TrustLearner(PROBLEM, rule=0.1), "a name or a function"),
        (lambda: Hedge(0), "positive number"),
        (lambda: PaperRule("small"), "positive number"),
        (lambda: FixedShare(share=2), "is a share"),
        (lambda: TorchOptimizer(optimizer=torch.optim.LBFGS), "closure"),
        (lambda: TorchOptimizer(optimizer="Adm"), "Adm"),
        (lambda: TorchOptimizer(options={"momentum": 0.9}), "momentum"),
    ],
)
def test_what_is_no_rule_is_refused_at_once(make, message):
    with pytest.raises(td.InputError, match=message):
        make()


@pytest.mark.parametrize("regions", [1, 100])
def test_a_rule_that_is_passed_learns_from_the_last_outcomes_again(regions, tmp_path):
    learner = td.TrustLearner(PROBLEM, rule=lambda trust, evidence: trust)
    forecast = td.Forecast.from_points(np.tile([[80], [120]], regions))
    learner.decide(forecast), learner.observe([110] * regions), learner.decide(forecast)
    learner.save(tmp_path / "state.json")
    np.testing.assert_allclose(
        td.TrustLearner.load(tmp_path / "state.json", rule=update_18).trust.iloc[0], 0.45
    )


def test_a_source_that_is_far_behind_gains_nothing_by_the_leaders_absence():
    forecasts = [POINTS, td.Forecast.from_points([[80], [np.nan]]), POINTS]
    found = path(forecasts, [[120], [120], [80]], rule=Hedge(0.5))
    assert np.log(found[-1, 0, 0]) == pytest.approx(-100 + 20)


def test_a_function_is_passed_again_and_may_have_been_mended(tmp_path):
    learner, file = td.TrustLearner(PROBLEM, rule=lambda trust, evidence: None), tmp_path / "state.json"
    learner.decide(POINTS), learner.observe([110]), learner.save(file)
    with pytest.raises(td.InputError, match=r"rule '<lambda>'.*load\(path, rule=\.\.\.\)"):
        td.TrustLearner.load(file)
    np.testing.assert_allclose(td.TrustLearner.load(file, rule=update_18).trust["0"], [0.45, 0.55])


def reloaded(rule, folder, /, **own):
    td.TrustLearner(PROBLEM, rule=rule).save(folder / "state.json")
    return td.TrustLearner.load(folder / "state.json", **own).rule


def test_a_class_is_loaded_with_its_settings(tmp_path):
    class Renamed(Hedge):  # it must not come back as its base
        pass

    adam = TorchOptimizer(optimizer=torch.optim.Adam, options={"betas": (0.5, 0.9)})
    for rule in (Momentum(0.5), Remembering(np.int64(3)), Remembering({"a": [1]}), Renamed(2), adam):
        assert reloaded(rule, tmp_path) == reloaded(rule, tmp_path, rule=rule) == rule


@pytest.mark.parametrize(
    "setting", [np.ones(2), {1: 0.5}, (1, 2), np.inf, StrEnum("Mode", "FAST").FAST], ids=str
)
def test_a_setting_that_a_file_would_change_has_to_be_passed_again(setting, tmp_path):
    rule = Remembering(setting)
    with pytest.raises(td.InputError, match="rule 'Remembering' is your own"):
        reloaded(rule, tmp_path)
    assert reloaded(rule, tmp_path, rule=rule) is rule


def test_only_ones_own_rule_can_be_replaced_and_only_by_another(tmp_path):
    assert reloaded(Momentum(1), tmp_path, rule=Momentum(2)) == Momentum(2)
    assert reloaded("hedge", tmp_path, rule="hedge") == Hedge()
    for saved, passed in (("adaptive", update_18), (Hedge(1), Hedge(2)), (update_18, "adaptive")):
        with pytest.raises(td.InputError, match=r"cannot be replaced|is your own"):
            reloaded(saved, tmp_path, rule=passed)


def test_a_class_is_found_after_unpickling_and_two_of_one_name_are_not_guessed_at(tmp_path):
    def made():
        @dataclass(frozen=True)
        class Made(Rule):
            step_size: float

            def update(self, trust, evidence, memory):
                return trust

        return Made(1.0)

    first = made()
    assert reloaded(cloudpickle.loads(cloudpickle.dumps(first)), tmp_path) == first != made()
    with pytest.raises(td.InputError, match="is your own"):
        reloaded(first, tmp_path)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_rules_of_ones_own_run_in_a_backtest_and_a_stored_sweep(workers, tmp_path):
    history = td.simulate_wildfire(4)

    def run(rule):
        return {"trust": td.backtest(wildfire_problem(), history, rule=rule).final_trust.to_numpy()}

    rules = [update_18, Momentum(1e-7), Momentum(2e-7), TorchOptimizer()]
    table = sweep(run, {"rule": rules}, workers=workers, store=tmp_path)
    for rule, trust in zip(rules, table["trust"], strict=True):
        np.testing.assert_allclose(
            trust, path(history.forecasts, history.demand, wildfire_problem(), rule=rule)[-1]
        )
