"""Transfers, CVaR and a second stage of the user's own, against the literal LP, pieces and RSOME."""

import copy
import itertools
import pickle
import re
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import scenario_lp

import trustdro as td

INF = np.inf


def network(seed, regions=4, count=15, round_numbers=False):
    """Samples, under and over costs, and roads of which some are missing."""
    generator = np.random.default_rng(seed)
    parts = [
        generator.gamma(4, generator.uniform(5, 20, regions), (count, regions)),
        generator.uniform(3, 9, regions),
        generator.uniform(0.5, 2.5, regions),
        generator.uniform(0, 3, (regions, regions)),
    ]
    if round_numbers:
        parts = [np.round(parts[0] / 40) * 40, *map(np.round, parts[1:])]
    parts[3][generator.random((regions, regions)) < 0.3] = INF
    parts[3][0, 1] = 1.0
    return parts


def with_transfers(under, over, roads):
    """The ready-made second stage, as a user would write it."""
    open_roads = np.isfinite(roads)

    def program(x, demand):
        moved = cp.Variable(roads.shape, nonneg=True)
        short = demand - x + moved.sum(1) - moved.sum(0)
        cost = cp.sum(cp.multiply(np.where(open_roads, roads, 0), moved))
        cost += under @ cp.pos(short) + over @ cp.neg(short)
        return cp.Problem(cp.Minimize(cost), [moved.sum(1) <= x, moved <= np.where(open_roads, INF, 0)])

    return td.Recourse(program, len(roads), support=(0, INF))


def two_regions_as_pieces(under, over, cost, support):
    """With equal costs in both, the dual vertices are these six."""
    duals = [(under, under), (-over, -over), (under, under - cost), (cost - over, -over)]
    duals += [pair[::-1] for pair in duals[2:]]
    box = np.vstack([-np.eye(2), np.eye(2)]), np.repeat([-support[0], support[1]], 2)
    return lambda x: [td.Block([(np.array(pair), -np.array(pair) @ x) for pair in duals], support=box)]


@pytest.mark.parametrize("seed", range(16))
def test_values_are_those_of_the_literal_program(seed):
    samples, under, over, roads = network(seed, round_numbers=seed % 4 == 3)
    budget, cvar = (None, 150.0)[seed % 2], (1.0, 0.2, 0.01)[seed % 3]
    roads = np.full_like(roads, INF) if seed in (4, 5, 7) else roads
    weights = np.random.default_rng(seed).integers(0, 4, len(samples)) if seed > 9 else None
    problem = td.AllocationProblem(under, over, budget, transfer_cost=roads, cvar=cvar)
    found, given = problem.solve(samples, weights=weights), {"cvar": cvar, "weights": weights}
    best, _ = scenario_lp(samples, under, over, roads, budget=budget, **given)
    assert found.worst_case_cost == pytest.approx(best, rel=1e-7)
    assert scenario_lp(samples, under, over, roads, at=found.allocation, **given)[0] == pytest.approx(best)
    assert found.allocation.sum() <= (budget or INF) * (1 + 1e-12)
    literal = [scenario_lp(row[None], under, over, roads, at=found.allocation)[0] for row in samples[:3]]
    assert problem.loss(found.allocation, samples[:3]) == pytest.approx(literal)


@pytest.mark.parametrize(("amount", "money"), [(1e-6, 1e5), (1e7, 1e-6), (1e8, 1e4)])
def test_units_do_not_matter(amount, money):
    samples, under, over, roads = network(1)
    plain = td.AllocationProblem(under, over, 150, radius=1.0, transfer_cost=roads, cvar=0.25)
    costs = {"under_cost": under * money, "over_cost": over * money, "transfer_cost": roads * money}
    scaled = replace(plain, budget=150 * amount, radius=amount, **costs)
    ours, theirs = plain.solve(samples), scaled.solve(samples * amount)
    assert theirs.allocation / amount == pytest.approx(ours.allocation, rel=1e-5)
    assert theirs.worst_case_cost / (amount * money) == pytest.approx(ours.worst_case_cost)
    losses = scaled.loss(ours.allocation * amount, samples * amount) / (amount * money)
    assert losses == pytest.approx(plain.loss(ours.allocation, samples))


@pytest.mark.parametrize("cvar", [1.0, 0.2])
@pytest.mark.parametrize("dear", [1e6, 1e9, 1e15])
def test_a_very_dear_road_is_as_good_as_none(dear, cvar):
    samples, under, over, roads = network(1)
    problem = td.AllocationProblem(under, over, transfer_cost=np.minimum(roads, dear), cvar=cvar)
    found, wanted = problem.solve(samples), replace(problem, transfer_cost=roads).solve(samples)
    assert found.worst_case_cost == pytest.approx(wanted.worst_case_cost, rel=1e-8)
    assert found.allocation == pytest.approx(wanted.allocation, rel=1e-5)


@pytest.mark.parametrize("dear", [1e2, 1e4, 1e7, 1e10])
def test_a_second_stage_with_a_huge_cost(dear):
    samples, under, over, roads = network(1)
    found = td.DROProblem(4, with_transfers(under, over, np.minimum(roads, dear)), cvar=0.2).solve(samples)
    assert found.worst_case_cost == pytest.approx(
        scenario_lp(samples, under, over, roads, cvar=0.2)[0], rel=1e-6
    )


@pytest.mark.parametrize("given", [{"transfer_cost": 0.5}, {"cvar": 0.5}])
@pytest.mark.parametrize("dust", [1e-8, 1e-10, 1e-15])
def test_regions_near_zero_are_like_those_at_zero(dust, given):
    samples, problem = network(2, regions=3)[0], td.AllocationProblem(5, 1, **given)
    found, wanted = (problem.solve(samples * [size, size, 1]) for size in (dust, 0))
    assert found.worst_case_cost == pytest.approx(wanted.worst_case_cost)


@pytest.mark.parametrize("roads", [INF, 0.5])
def test_a_shortage_that_must_never_happen(roads):
    samples, under = network(3)[0], np.array([1e9, 5, 5, 5])
    found = td.AllocationProblem(under, 1, transfer_cost=roads, cvar=0.3 if roads == INF else 1).solve(
        samples
    )
    wanted = scenario_lp(samples, under, 1, np.full((4, 4), roads), cvar=0.3 if roads == INF else 1)[0]
    assert found.worst_case_cost == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("limit", [{"budget": 1e5}, {"budget": 1e9}, {"max_shipment": 1e6}, {}])
@pytest.mark.parametrize("costs", [(5, 1), (5000, 1000), (5000, 1)])
def test_no_demand_at_all(costs, limit):
    found = td.AllocationProblem(*costs, transfer_cost=costs[1] / 2, **limit).solve(np.zeros((5, 2)))
    assert found.allocation == pytest.approx([0, 0], abs=1e-3)


@pytest.mark.parametrize("given", [{"transfer_cost": 0.5}, {"cvar": 0.5}])
def test_a_wild_sample_without_weight_changes_nothing(given):
    problem, samples = td.AllocationProblem(5, 1, **given), [[100, 60], [60, 100]]
    found = problem.solve([*samples, [1e12, 1e12]], weights=[1, 1, 0])
    assert found.worst_case_cost == pytest.approx(problem.solve(samples).worst_case_cost, rel=1e-3)


def test_a_second_stage_with_demands_in_units_of_their_own():
    def program(x, demand):
        return cp.Problem(cp.Minimize(np.array([1e-8, 1e3]) @ cp.abs(demand - x)))

    found = td.DROProblem(2, td.Recourse(program, 2)).solve([[1e8, 0.01], [2e8, 0.03], [3e8, 0.05]])
    assert found.worst_case_cost == pytest.approx(14)


def test_cvar_with_regions_in_units_of_their_own():
    (samples, under, over, _), units = network(2), np.array([1e-6, 1.0, 1e6, 1e-6])
    wanted = td.AllocationProblem(under, over, cvar=0.3).solve(samples)
    found = td.AllocationProblem(under / units, over / units, cvar=0.3).solve(samples * units)
    assert found.worst_case_cost == pytest.approx(wanted.worst_case_cost)


def test_a_tiny_share_is_the_worst_sample():
    samples, under, over, roads = network(1)
    problem = td.AllocationProblem(under, over, transfer_cost=roads, cvar=1e-12)
    found = problem.solve(samples)
    assert found.worst_case_cost == pytest.approx(problem.loss(found.allocation, samples).max(), rel=1e-8)
    assert found.worst_case_cost == pytest.approx(scenario_lp(samples, under, over, roads, cvar=0.01)[0])


def test_a_region_passes_on_no_more_than_its_own_amount():
    chain = td.AllocationProblem(5, 1, transfer_cost=[[0, 1, INF], [INF, 0, 1], [INF, INF, 0]])
    assert chain.loss([10, 0, 0], [0, 0, 10]) == pytest.approx(10 * 1 + 10 * 5)
    assert chain.loss([10, 4, 0], [0, 4, 10]) == pytest.approx(4 * 2 + 6 * 1 + 6 * 5)
    assert chain.loss([0, 10, 0], [10, 0, 0]) == pytest.approx(10 * 1 + 10 * 5)  # the road is one-way


@pytest.mark.parametrize("roads", [INF, None, np.full((4, 4), INF), np.where(np.eye(4), 0, INF)])
def test_no_roads_and_the_whole_share_are_the_plain_problem(roads):
    samples, under, over, _ = network(2)
    plain = td.AllocationProblem(under, over, 150, radius=2.0, order=2)
    same = replace(plain, transfer_cost=roads, cvar=1)
    assert td.DROLayer(same).engine == "exact"
    assert np.array_equal(same.solve(samples).allocation, plain.solve(samples).allocation)
    dear = replace(plain, transfer_cost=1e3, order=1).solve(samples)
    assert dear.allocation == pytest.approx(replace(plain, order=1).solve(samples).allocation)


@pytest.mark.parametrize("cvar", [1.0, 0.3])
@pytest.mark.parametrize(
    ("under", "over", "support"), [(5, 1, (0, INF)), (2, 6, (-INF, INF)), (2, 6, (0, INF)), (5, 1, (0, 400))]
)
def test_the_ball_is_exact_beside_the_pieces(under, over, support, cvar):
    samples, given = 50 + network(3, regions=2)[0], {"radius": 1.5, "cvar": cvar}
    pieces = td.DROProblem(2, two_regions_as_pieces(under, over, 1.5, support), lambda x: [x >= 0], **given)
    problem = td.AllocationProblem(under, over, support=support, transfer_cost=1.5, **given)
    for metric in (None, [0.5, 1.0] if under > over else [1.0, 0.5]):
        found, wanted = (p.solve(samples, metric=metric).worst_case_cost for p in (problem, pieces))
        assert found == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize(("under", "over", "cvar"), [(5, 1, 1.0), (5, 1, 0.4), (1, 5, 1.0), (1, 5, 0.4)])
def test_a_bound_is_never_passed_off_as_the_optimum(under, over, cvar):
    samples, support = 30 + network(4, regions=2, count=25)[0], (0, 300)
    pieces = td.DROProblem(2, two_regions_as_pieces(under, over, 1, support), lambda x: [x >= 0], cvar=cvar)
    problem = td.AllocationProblem(under, over, support=support, transfer_cost=1, cvar=cvar)
    with pytest.raises(td.InputError, match="support without that end") as refusal:
        problem.solve(samples, radius=500)
    nominal, edge = problem.solve(samples), float(re.search(r"radius above ([\d.]+)", str(refusal.value))[1])
    assert pieces.solve(samples, radius=500).worst_case_cost < nominal.worst_case_cost + 500 * 5 / cvar - 1
    found, wanted = (p.solve(samples, radius=0.99 * edge).worst_case_cost for p in (problem, pieces))
    assert edge > 1 and found == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("upper", [INF, 130])
def test_cvar_without_transfers_is_exact_on_every_ball(order, upper):
    samples, under, over, _ = network(5, regions=3, count=10)
    box = np.vstack([-np.eye(3), np.eye(3)]), np.repeat([0, upper], 3)

    def listed(x):
        slopes = map(np.array, itertools.product(*zip(under, -over, strict=True)))
        tail = [(slope / 0.3, (-slope @ x[:3] - x[3]) / 0.3 + x[3]) for slope in slopes]
        return [td.Block([(np.zeros(3), x[3]), *tail], support=box)]

    pieces = td.DROProblem(4, listed, lambda x: [x[:3] >= 0, x[:3].sum() <= 200], radius=12.0, order=order)
    problem = td.AllocationProblem(under, over, 200, radius=12, support=(0, upper), order=order, cvar=0.3)
    assert problem.solve(samples).worst_case_cost == pytest.approx(pieces.solve(samples).worst_case_cost)


@pytest.mark.parametrize(("cvar", "radius"), [(1.0, 0.0), (0.3, 2.0)])
def test_a_stated_second_stage_is_the_ready_made_one(cvar, radius):
    samples, under, over, roads = network(6)
    given = {"radius": radius, "cvar": cvar}
    stated = td.DROProblem(4, with_transfers(under, over, roads), lambda x: [x.sum() <= 150], **given)
    ready = td.AllocationProblem(under, over, 150, transfer_cost=roads, **given)
    found, wanted = stated.solve(samples), ready.solve(samples)
    assert found.worst_case_cost == pytest.approx(wanted.worst_case_cost)
    assert found.duals[0] == pytest.approx(wanted.budget_price, rel=1e-5)
    assert stated.loss(found.allocation, samples) == pytest.approx(ready.loss(found.allocation, samples))
    for twin in (copy.deepcopy(stated), pickle.loads(pickle.dumps(stated))):
        assert twin.solve(samples).worst_case_cost == pytest.approx(found.worst_case_cost)


@pytest.mark.parametrize("radius", [0.0, 2.0])
def test_lot_sizing_on_a_network_agrees_with_rsome(radius):
    """The example of Bertsimas, Shtern and Sturt (2021) with emergency orders, as in RSOME's guide.

    Its affine rules are exact here because they see each place's own distance, and not just their sum.
    """
    rso, dro = pytest.importorskip("rsome"), pytest.importorskip("rsome.dro")
    generator, places, count = np.random.default_rng(0), 4, 6
    sites, samples = 10 * generator.random((places, 2)), generator.uniform(0, 20, (count, places))
    distance = np.linalg.norm(sites[:, None] - sites, axis=-1)
    capacity = 20 / (places - 1) * generator.random((places, places))

    def program(x, demand):
        moved, rushed = cp.Variable((places, places), bounds=[0, capacity]), cp.Variable(places, nonneg=True)
        cost = x.sum() + cp.sum(cp.multiply(distance, moved)) + 5 * rushed.sum()
        return cp.Problem(cp.Minimize(cost), [x + moved.sum(0) - moved.sum(1) + rushed >= demand])

    problem = td.DROProblem(places, td.Recourse(program, places, (0, INF)), lambda x: [x >= 0, x <= 20])
    model = dro.Model(count)
    demand, length, ball = model.rvar(places), model.rvar(places), model.ambiguity()
    x, moved, rushed = model.dvar(places), model.dvar((places, places)), model.dvar(places)
    for index, sample in enumerate(samples):
        ball[index].suppset(demand >= 0, demand - sample <= length, sample - demand <= length)
    for variable, what in itertools.product((moved, rushed), (demand, length, *range(count))):
        variable.adapt(what)
    ball.exptset(rso.E(length).sum() <= radius)
    ball.probset(model.p == 1 / count)
    model.minsup(x.sum() + rso.E((distance * moved).sum() + 5 * rushed.sum()), ball)
    model.st(x + moved.sum(axis=0) - moved.sum(axis=1) + rushed >= demand, rushed >= 0)
    model.st(moved >= 0, moved <= capacity, x >= 0, x <= 20)
    model.solve(display=False)
    assert problem.solve(samples, radius=radius).worst_case_cost == pytest.approx(model.get(), rel=1e-6)


@pytest.mark.parametrize(("roads", "cvar"), [(True, 1.0), (True, 0.3), (False, 0.3)])
def test_gradients_in_every_input(roads, cvar):
    samples, under, over, cost = network(7, regions=3, count=8)
    problem = td.AllocationProblem(under, over, transfer_cost=cost if roads else INF, cvar=cvar)
    layer, names = td.DROLayer(problem), ("budget", "radius", "under_cost", "over_cost", "metric", "weights")

    def outputs(points, *values):
        inputs = dict(zip(names, values, strict=True))
        found = layer.solve(points, **inputs)
        loss = problem.loss(found.allocation, [70.0, 20.0, 45.0], **inputs)
        return torch.cat([found.allocation, found.worst_case_cost[None], loss[None]])

    point = samples, 140.0, 2.0, under, over, [1.0, 0.7, 1.3], np.linspace(1, 2, 8)
    assert td.check_gradient(outputs, *point, directions=2)


def test_parameters_of_a_second_stage_are_learned():
    price, recipe, share = cp.Parameter(2, nonneg=True), cp.Parameter((2, 3)), cp.Parameter()

    def program(x, demand):
        made, short = cp.Variable(3, nonneg=True), cp.Variable(2, nonneg=True)
        met = recipe @ made + short >= share * demand
        return cp.Problem(cp.Minimize(x.sum() + 0.1 * made.sum() + price @ short), [met, made <= x])

    problem = td.DROProblem(3, td.Recourse(program, 2), radius=1.0)
    layer, samples = td.DROLayer(problem), network(8, regions=2, count=7)[0]

    def outputs(points, *values):
        given = dict(zip((price, recipe, share), values, strict=True))
        found = layer.solve(points, parameters=given)
        loss = problem.loss(found.allocation, [90.0, 10.0], parameters=given)
        return torch.cat([found.allocation, found.worst_case_cost[None], loss[None]])

    point = samples, [4.0, 6.0], [[1.0, 0.1, 0.6], [0.2, 1.1, 0.75]], 0.9
    assert td.check_gradient(outputs, *point, directions=2)
    price.value, recipe.value, share.value = map(np.array, point[1:])
    literal = program(np.array([5.0, 8.0, 20.0]), np.array([90.0, 10.0])).solve("HIGHS")
    assert problem.loss([5, 8, 20], [90, 10]) == pytest.approx(literal)


def test_the_loss_runs_under_torch_func_and_in_single_precision():
    samples, under, over, roads = network(9)
    problem = td.AllocationProblem(under, over, transfer_cost=roads)
    x, demand = torch.tensor(samples[:6]).reshape(3, 2, 4), torch.tensor(samples[6:8])
    mapped = torch.func.vmap(torch.func.grad(lambda x: problem.loss(x, demand).sum()))(x)
    (direct,) = torch.autograd.grad(problem.loss(x.requires_grad_(), demand).sum(), x)
    assert torch.allclose(mapped, direct) and direct.abs().sum() > 0
    assert problem.loss(x.float(), demand.float()).dtype == torch.float32
    assert problem.loss(np.zeros((0, 4)), samples[0]).shape == (0,)
    assert np.isnan(problem.loss(np.full(4, np.nan), samples[0]))


def stage(cost, constraints=lambda x, demand, y: [], support=(-INF, INF), **kind):
    def program(x, demand):
        y = cp.Variable(2, **kind)
        return cp.Problem(cp.Minimize(cost(x, demand, y)), constraints(x, demand, y))

    return td.Recourse(program, 2, support)


def served(x, demand, y):
    return [y >= demand, y <= x]


@pytest.mark.parametrize(
    ("recourse", "message"),
    [
        (stage(lambda x, d, y: -y.sum(), lambda x, d, y: [y >= d]), "second stage is unbounded"),
        (stage(lambda x, d, y: y.sum(), served), r"infeasible once demand\[1\] is high"),
        (stage(lambda x, d, y: -y.sum(), lambda x, d, y: [y <= d], nonneg=True), "is low enough"),
        (stage(lambda x, d, y: cp.sum_squares(y - d)), "must be a linear program"),
        (stage(lambda x, d, y: d @ y), "must be a linear program"),
        (stage(lambda x, d, y: y.sum(), lambda x, d, y: [y >= d], integer=True), "must be a linear program"),
        (stage(lambda x, d, y: y.sum(), lambda x, d, y: [y >= d[5]]), "failed on x of length 2"),
        (stage(lambda x, d, y: x.sum()), "no variable of its own"),
        (stage(lambda x, d, y: y.sum(), lambda x, d, y: [y >= d], (3, 1)), "is empty"),
        (td.Recourse(lambda x, demand: cp.sum(x), 2), "returned as cp.Problem"),
    ],
)
def test_a_faulty_second_stage_is_named(recourse, message):
    with pytest.raises(td.InputError, match=message):
        td.DROProblem(2, recourse)


def test_a_second_stage_that_needs_the_first_to_cover_demand():
    problem = td.DROProblem(2, stage(lambda x, d, y: (x + y).sum(), served, (0, 50)), lambda x: [x <= 30])
    samples = torch.tensor([[10.1, 4.0], [2.0, 20.3]])
    found = td.DROLayer(problem)(samples)
    assert problem.loss(found * (1 - 1e-7), samples).tolist() == pytest.approx([44.5, 52.7], rel=1e-5)
    with pytest.raises(td.InputError, match="second stage is infeasible at this decision and demand"):
        problem.loss(found, [11.0, 4.0])
    with pytest.raises(td.InputError, match=r"infeasible.*second stage"):
        problem.solve(2 * samples)
    with pytest.raises(td.InputError, match="second stage is infeasible once"):
        problem.solve(samples, radius=1.0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cvar": 0}, "share above 0"),
        ({"cvar": 10}, "at most 1"),
        ({"transfer_cost": -1}, "must not be negative"),
        ({"transfer_cost": [1, 2]}, r"shape \(K, K\)"),
        ({"transfer_cost": np.nan}, "NaN"),
        ({"transfer_cost": np.ones((3, 3)), "usage": [1, 1]}, "transfer_cost has 3"),
        ({"transfer_cost": 1, "carry_over": 0.5}, "together with stock"),
        ({"cvar": 0.5, "pack_size": 2}, "together with packs"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(td.InputError, match=message):
        td.AllocationProblem(5, 1, **given)


def test_what_is_not_covered_is_refused():
    problem, samples = td.AllocationProblem(5, 1, transfer_cost=1), network(0)[0]
    for call, message in [
        (lambda: replace(problem, order=2).solve(samples, radius=1), "use order 1 or radius 0"),
        (lambda: td.AllocationProblem(5, 0, radius=1, order=2, cvar=0.5).solve(samples), "always better"),
        (lambda: problem.solve(samples, smoothing=1), "smoothing is not available"),
        (lambda: problem.solve(samples, "exact"), "does not cover transfers"),
        (lambda: problem.worst_case(samples), "worst_case does not cover"),
        (lambda: problem.solve(np.ones((200, 52))), "use fewer roads, or at most 72 samples"),
    ]:
        with pytest.raises(td.InputError, match=message):
            call()
