"""The book without any economy: every answer is worked out from all facts. Events are whole numbers."""

import math

FORECAST = {"ash": 100.0, "elm": 40.0}


class NaiveBook:
    def __init__(self, costs):
        self.under_costs, self.shares = ([(-math.inf, value)] for value in costs)  # each after an event
        self.facts, self.stamps, self.rounds = [], {}, []

    def add(self, kind, event, values, as_of=None):
        self.facts += [(kind, event, region, value, as_of) for region, value in values.items()]

    def get(self, kind, event, region, default=math.nan, date=math.inf):
        found = [(v, t) for k, e, r, v, t in self.facts if (k, e, r) == (kind, event, region)]
        known = [v for v, t in found if kind != "demand" or (event < date and (t is None or t <= date))]
        return known[-1] if known else default

    def observe(self, event, values, as_of, revise):
        for region, value in values.items():
            if as_of is not None and as_of < self.stamps.get((event, region), as_of):
                continue
            old = self.get("demand", event, region)
            if math.isnan(old) or (old != value and (revise or as_of is not None)):
                self.add("demand", event, {region: value}, as_of)
            self.stamps |= {} if as_of is None else {(event, region): as_of}

    def observed(self, event):
        return [region for region in FORECAST if not math.isnan(self.get("demand", event, region))]

    def last_known(self, date=math.inf):
        return max((e for _, e, r, *_ in self.facts if self.get("demand", e, r, date=date) >= 0), default=-1)

    def costs_at(self, event):
        return [[v for after, v in kind if after < event][-1] for kind in (self.under_costs, self.shares)]

    def shipped(self, event, region):
        return self.get("shipment", event, region, self.get("advice", event, region, 0.0))

    def stock(self, event, region, date=math.inf):
        left = 0.0
        for e in range(self.rounds[0], event + 1):
            stock = self.get("count", e, region, self.costs_at(e)[1] * left)
            left = max(
                stock + self.shipped(e, region) - self.get("demand", e, region, FORECAST[region], date), 0
            )
        return stock

    def loss(self, event, region):
        short = self.get("demand", event, region) - self.stock(event, region) - self.shipped(event, region)
        return self.costs_at(event)[0] * short if short > 0 else -short

    def waiting(self):
        missing = {e: tuple(r for r in FORECAST if r not in self.observed(e)) for e in self.rounds}
        return {str(event): regions for event, regions in missing.items() if regions}
