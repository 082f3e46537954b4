"""After any run of calls the learner agrees with a naive book, in the library and through the command."""

import copy
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from naive import FORECAST, NaiveBook

import trustdro as td
from trustdro.cli import main
from trustdro.cli import train as train_command
from trustdro.data import Issue
from trustdro.io import state

pytestmark = pytest.mark.filterwarnings("ignore::trustdro.DataWarning")
REGIONS, FIRST = list(FORECAST), 10
AMOUNTS = st.dictionaries(
    st.sampled_from(REGIONS), st.sampled_from([0.0, 30.0, 40.0, 100.0, 260.0]), min_size=1
)
QUICK = settings(phases=[Phase.generate])  # shrinking a failure would take minutes
BACK = st.integers(0, 7)


class Library:
    """With two sources the learner learns; with one, its advice is the forecast less the stock."""

    def __init__(self, folder, lead, learns):
        self.path, self.lead = folder / "state.json", lead
        offsets = [[-15], [15]] if learns else [[0]]
        self.forecast = td.Forecast.from_points(np.add([list(FORECAST.values())], offsets), regions=REGIONS)
        rule_name = "adaptive" if learns else "trust-only"
        self.learner = td.TrustLearner(td.AllocationProblem(5, 1, carry_over=1), rule=rule_name, samples=8)
        for event in range(FIRST, FIRST + 4):
            self.decide(event, event - lead)

    def decide(self, event, first, **options):
        earlier, date = dict.fromkeys(range(first, event), self.forecast), str(event - self.lead)
        decision = self.learner.decide(
            self.forecast, event, issue=Issue(date), earlier=earlier, review=1, **options
        )
        assert (decision.lead_time, decision.leaves) == (self.lead, date)
        return decision.allocation.tolist()

    def observe(self, event, values, as_of, revise):
        self.learner.observe(values, event, as_of=as_of, revise=revise)

    def ship(self, event, values):
        self.learner.record_shipment(values, event)

    def change_costs(self, under_cost, share):
        self.learner.set_problem(td.AllocationProblem(under_cost, 1, carry_over=share))

    def reload(self):
        self.learner.save(self.path)
        self.path.write_text(json.dumps(json.loads(self.path.read_text()), sort_keys=True))
        self.learner = td.TrustLearner.load(self.path)

    def stored(self):
        return state.dumps(state.State(self.learner))

    def table(self):
        return self.learner.allocation_table()

    def copy(self):
        return copy.deepcopy(self)


class Command:
    def __init__(self, folder, lead, learns):
        self.folder, self.lead, self.offsets, self.costs = folder, lead, [-15, 15] if learns else [0], {}
        rounds = pd.concat(self.round(event, event - lead) for event in range(FIRST, FIRST + 4))
        observed = pd.DataFrame({"event": FIRST, "region": REGIONS, "demand": list(FORECAST.values())})
        flags = ["--under-cost", 5, "--over-cost", 1, "--carry-over", 1, "--horizon", lead, "--samples", 8]
        flags += ["--rule", "adaptive" if learns else "trust-only", "--out", folder]
        with mock.patch.object(train_command, "_report", lambda *_: "<title>trustdro report</title><body>"):
            self.run("train", *flags, forecasts=rounds, observed=observed)

    def round(self, event, first):
        rows = (
            (e, h, r, v + h)
            for e in range(first, event + 1)
            for h in self.offsets
            for r, v in FORECAST.items()
        )
        table = pd.DataFrame(rows, columns=["event", "source", "region", "value"])
        return table.assign(issued=event - self.lead, horizon=table["event"] - event + self.lead)

    def run(self, command, *flags, **tables):
        for name, table in tables.items():
            table.to_csv(self.folder / f"{name}.in", index=False)
            flags += (f"--{name}", self.folder / f"{name}.in")
        flags += () if command == "train" else ("--state", self.folder / "state.json")
        result = CliRunner().invoke(main, [command, "--json", *map(str, flags)], catch_exceptions=False)
        if result.exit_code:
            raise td.InputError(result.stderr)
        return json.loads(result.stdout)

    def decide(self, event, first, budget=None, stock=None, on_order=None):
        tables = {"forecasts": self.round(event, first)}
        if stock or on_order:
            tables["stock"] = pd.DataFrame({"stock": stock or {}, "on_order": on_order or {}}).reset_index(
                names="region"
            )
        flags = ("--event", event, "--review", 1, *(("--budget", budget) if budget is not None else ()))
        return list(self.run("allocate", *flags, **tables, **self.costs)["allocation"].values())

    def observe(self, event, values, as_of, revise):
        table = pd.DataFrame({"event": event, "region": list(values), "demand": list(values.values())})
        self.run(
            "update", *["--revise"] * revise, observed=table if as_of is None else table.assign(as_of=as_of)
        )

    def ship(self, event, values):
        self.run(
            "update",
            shipments=pd.DataFrame(
                {"event": event, "region": list(values), "shipped": list(values.values())}
            ),
        )

    def change_costs(self, under_cost, share):
        """The command takes them with the next allocation."""
        self.costs = {
            "regions": pd.DataFrame({"region": REGIONS, "under_cost": under_cost, "carry_over": share})
        }

    def reload(self):
        td.TrustLearner.load(self.folder / "state.json").save(self.folder / "state.json")

    @property
    def learner(self):
        return td.TrustLearner.load(self.folder / "state.json")

    def stored(self):
        return [
            (self.folder / name).read_bytes()
            for name in ("state.json", "allocations.csv", "trust.csv", "report.html")
        ]

    def table(self):
        return pd.read_csv(self.folder / "allocations.csv")

    def copy(self):
        twin = copy.copy(self)
        twin.folder = Path(tempfile.mkdtemp(dir=self.folder))
        shutil.copy(self.folder / "state.json", twin.folder)
        return twin


class Planner(RuleBasedStateMachine):
    driver = Library

    @initialize(lead=st.integers(0, 2), learns=st.booleans())
    def start(self, lead, learns):
        self.folder, self.lead, self.learns = tempfile.TemporaryDirectory(), lead, learns
        self.real, self.naive = self.driver(Path(self.folder.name), lead, learns), NaiveBook((5, 1))
        self.naive.rounds = list(range(FIRST, FIRST + 4))
        for row in self.real.table().itertuples():
            self.naive.add("advice", int(row.event), {row.region: row.allocation})
            self.naive.add("demand", int(row.event), {row.region: row.demand} if row.demand >= 0 else {})
        self.steady = self.real.copy()  # it is never saved again in the library, and none of its calls fails

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def both(self, call, *arguments, **options):
        results = [getattr(side, call)(*arguments, **options) for side in (self.real, self.steady)]
        assert results[0] == results[1]
        return results[0]

    def event(self, back):
        return max(self.naive.rounds[-1] - back, FIRST)

    @rule(
        ahead=st.sampled_from([0, 1, 1, 1, 2, 3]),
        budget=st.sampled_from([None, None, 90]),
        stock=st.none() | AMOUNTS,
        ordered=st.booleans(),
    )
    def decide(self, ahead, budget, stock, ordered):
        """An ``ahead`` of 0 repeats the last round, and one over 1 skips some."""
        naive, last = self.naive, self.naive.rounds[-1]
        event = last + (ahead or bool(naive.observed(last)))
        date, first = event - self.lead, min(event - self.lead, last + 1)
        options = {
            "budget": budget,
            "stock": stock,
            "on_order": dict.fromkeys(stock, 0.0) if stock and ordered else None,
        }
        told_more = self.real.copy()
        for known in sorted({*naive.rounds[-6:]} - {event}):
            told_more.observe(
                known, dict.fromkeys(REGIONS, 777.0), None if known >= date else date + 50, True
            )
        allocation = self.both("decide", event, first, **options)
        assert told_more.decide(event, first, **options) == allocation

        naive.rounds += [event] * (event != last)
        naive.shares = [(min(after, naive.last_known(date)), share) for after, share in naive.shares]
        naive.add("count", date, stock or {})
        for arrival in range(date, event):
            naive.add("shipment", arrival, options["on_order"] or {})
        needs = np.array([max(FORECAST[region] - naive.stock(event, region, date), 0) for region in REGIONS])
        if not self.learns:
            assert allocation == pytest.approx(
                needs * min(1, (budget or np.inf) / max(needs.sum(), 1e-9)), abs=1e-3
            )
        naive.add("advice", event, dict(zip(REGIONS, allocation, strict=True)))

    @rule(back=BACK, values=AMOUNTS, lag=st.none() | st.integers(0, 5), revise=st.booleans())
    def observe(self, back, values, lag, revise):
        event = self.event(back)
        self.both("observe", event, values, None if lag is None else event + lag, revise)
        self.naive.observe(event, values, None if lag is None else event + lag, revise)

    @rule(back=BACK, values=AMOUNTS)
    def ship(self, back, values):
        self.both("ship", self.event(back), values)
        self.naive.add("shipment", self.event(back), values)

    @rule(under_cost=st.sampled_from([3, 5, 9]), share=st.sampled_from([0.5, 0.9, 1]))
    def change_costs(self, under_cost, share):
        if [under_cost, share] != self.naive.costs_at(np.inf):
            self.naive.under_costs.append((self.naive.last_known(), under_cost))
            self.naive.shares.append((self.naive.last_known(), share))
        self.both("change_costs", under_cost, share)
        self.decide(1, None, None, False)

    @rule(fault=st.sampled_from(["late", "count", "region"]), ahead=st.integers(1, 2))
    def fail(self, fault, ahead):
        before, event = self.real.stored(), self.naive.rounds[-1] + ahead
        late = mock.patch(
            "trustdro.trust.learner.warn_of", side_effect=td.InputError("when all else is done")
        )
        with pytest.raises(td.InputError), late:
            if fault == "region":
                self.real.ship(event - ahead, {"ash": 1.0, "oak": 1.0})
            else:
                self.real.decide(event, event - self.lead, stock={"ash": 500.0 if fault == "late" else -1.0})
        assert self.real.stored() == before

    @rule()
    def reload(self):
        self.real.reload()

    @invariant()
    def agrees(self):
        naive, table = self.naive, self.real.table()
        cells = list(zip(table["event"].astype(int), table["region"], strict=True))
        with_facts = {(e, r) for kind, e, r, *_ in naive.facts if kind != "count"}
        assert sorted(cells) == sorted(with_facts) and self.real.learner.waiting == naive.waiting()
        for name, expected in (("stock", naive.stock), ("loss", naive.loss)):
            np.testing.assert_allclose(
                table[name], [expected(*cell) for cell in cells], atol=1e-9, err_msg=name
            )
        np.testing.assert_array_equal(table["demand"], [naive.get("demand", *cell) for cell in cells])


class CommandPlanner(Planner):
    driver = Command


@pytest.mark.parametrize("examples", [8, pytest.param(30, marks=pytest.mark.slow)])
def test_the_learner_agrees_with_a_naive_book(examples):
    run_state_machine_as_test(
        Planner, settings=settings(QUICK, max_examples=examples, stateful_step_count=30)
    )


@pytest.mark.slow
def test_the_commands_agree_with_a_naive_book():
    run_state_machine_as_test(
        CommandPlanner, settings=settings(QUICK, max_examples=5, stateful_step_count=16)
    )
