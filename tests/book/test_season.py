"""A season with a depot, lead times by region and packs, through the command, against plain sums."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from planner import USE, week

import trustdro as td

USAGE, TRAINED, END = {"ash": 1, "elm": 2}, 4, 13


def forecasts(numbers):
    """Two sources, which see a peak at week 9."""
    cells = itertools.product(numbers, range(5), USE.items(), {"high": 1.2, "low": 0.9}.items())
    return pd.DataFrame(
        {"issued": week(n), "horizon": h, "event": week(n + h), "region": region, "source": source}
        | {"value": bias * use * (1 + (n + h == 9))}
        for n, h, (region, use), (source, bias) in cells
    )


class Season(RuleBasedStateMachine):
    planner = None

    @initialize(
        leads=st.sampled_from([(0, 2), (1, 0), (1, 1), (2, 1)]),
        packs=st.sampled_from([(24, 10), (24, None), (None, None)]),
        share=st.sampled_from([1, 0.5, 0]),
        deliveries=st.sampled_from([{0: 1900}, {0: 700, 6: 1400}, {0: 300, 5: 0, 7: 5000}]),
        budget=st.sampled_from([(), ("--budget", 260)]),
    )
    def start(self, leads, packs, share, deliveries, budget):
        shutil.rmtree("run", ignore_errors=True)
        self.leads, self.packs = (dict(zip(USE, values, strict=True)) for values in (leads, packs))
        self.share, self.deliveries, self.budget = share, dict(deliveries), budget
        self.rounds, self.sent, self.as_planned = list(range(TRAINED)), {}, True
        self.demand = {n: dict(USE) for n in range(TRAINED)}
        self.train()

    def train(self, *flags):
        columns = {
            "lead_time": self.leads,
            "pack_size": self.packs,
            "usage": USAGE,
            "under_cost": {"ash": 9, "elm": 5},
        }
        tables = {
            "regions": pd.DataFrame(columns).reset_index(names="region"),
            "forecasts": forecasts(self.rounds),
            "observed": self.table_of(self.demand, "demand"),
            "supply": {"event": list(map(week, self.deliveries)), "amount": list(self.deliveries.values())},
        } | ({"shipments": self.table_of(self.sent, "shipped")} if self.sent else {})
        flags += ("--over-cost", 1, "--carry-over", self.share, "--samples", 12, "--season-end", week(END))
        self.planner.run("train", *flags, *self.budget, **tables)

    @staticmethod
    def table_of(amounts, name):
        return [
            {"event": week(n), "region": r, name: v} for n, row in amounts.items() for r, v in row.items()
        ]

    def shipments(self):
        """By the week of arrival and the region."""
        table, numbers = self.planner.table(), {week(n): n for n in range(40)}
        return {
            (numbers[e], region): v for (e, region), v in table.get("shipped", table["allocation"]).items()
        }

    def depot(self, now):
        received = sum(amount for n, amount in self.deliveries.items() if n <= now)
        return received - sum(USAGE[region] * v for (_, region), v in self.shipments().items())

    @rule(factor=st.sampled_from([0, 0.7, 1, 1.6]), twice=st.booleans())
    def next_week(self, factor, twice):
        now = self.rounds[-1] + 1
        held = self.depot(now)
        for _ in range(1 + twice):
            decision = self.planner.allocate(forecasts=forecasts([now]))
        assert decision["depot"]["held"] == pytest.approx(held, abs=1e-6)
        assert decision["depot"]["left"] == pytest.approx(held - decision["budget_used"], abs=1e-6)
        assert decision["budget_used"] <= (260 if self.budget else np.inf) + 1e-6
        assert all(
            self.shipments()[now + self.leads[r], r] == pytest.approx(v)
            for r, v in decision["allocation"].items()
        )
        self.rounds.append(now)
        self.demand[now] = {region: factor * use for region, use in USE.items()}
        self.planner.update(observed=self.table_of({now: self.demand[now]}, "demand"))

    @rule(region=st.sampled_from(list(USE)))
    def send_less(self, region):
        arrival = self.rounds[-1] + self.leads[region]
        less = max(self.shipments()[arrival, region] - (self.packs[region] or 7), 0)
        self.sent.setdefault(arrival, {})[region] = less
        self.planner.update(shipments=self.table_of({arrival: {region: less}}, "shipped"))

    @precondition(lambda self: len(self.rounds) > TRAINED + 2)
    @rule(ahead=st.integers(1, 3), amount=st.sampled_from([0, 400]))
    def change_a_delivery(self, ahead, amount):
        self.deliveries[self.rounds[-1] + ahead], self.as_planned = amount, False
        said = self.planner.update(supply={"event": [week(self.rounds[-1] + ahead)], "amount": [amount]})
        assert said["depot"]["left"] == pytest.approx(self.depot(self.rounds[-1]), abs=1e-6)

    @precondition(lambda self: self.as_planned)
    @rule()
    def train_at_once(self):
        Path("run").rename("weekly")
        self.train()
        once = self.planner.table()
        shutil.rmtree("run")
        Path("weekly").rename("run")
        pd.testing.assert_frame_equal(once.sort_index(), self.planner.table().sort_index(), atol=1e-6)

    @invariant()
    def no_unit_is_made_or_lost(self):
        shipments, table = self.shipments(), self.planner.table()
        for now in self.rounds:
            left = (USAGE[r] * v for (n, r), v in shipments.items() if n - self.leads[r] <= now)
            assert sum(left) <= sum(v for n, v in self.deliveries.items() if n <= now) + 1e-6
        assert td.TrustLearner.load("run/state.json").depot == pytest.approx(
            self.depot(self.rounds[-1]), abs=1e-6
        )
        for region, lead in self.leads.items():
            assert {n for n, r in shipments if r == region} == {n + lead for n in self.rounds}
            assert not any(v % self.packs[r] for (_, r), v in shipments.items() if self.packs[r])
            stock = 0
            for n in range(lead, self.rounds[-1] + 1):
                row, gap = table.loc[week(n), region], stock + shipments[n, region] - self.demand[n][region]
                assert row.get("stock", 0) == pytest.approx(stock, abs=1e-6)
                assert row["loss"] == pytest.approx(max(gap, -gap * {"ash": 9, "elm": 5}[region]), abs=1e-6)
                stock = self.share * max(gap, 0)


@pytest.mark.parametrize("examples", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_the_commands_keep_the_depot_and_the_shelves_in_balance(planner, examples):
    Season.planner = planner
    run_state_machine_as_test(
        Season, settings=settings(phases=[Phase.generate], max_examples=examples, stateful_step_count=10)
    )
