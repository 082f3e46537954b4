"""What a backtest says in words of how it was run, beside its verdict."""

from typing import TYPE_CHECKING

import numpy as np

from trustdro.evaluation.simulator import rationing
from trustdro.labels import amount, counted

if TYPE_CHECKING:
    from trustdro.evaluation.result import Backtest

WARM_UP = 10  # events that the band's coverage leaves out
UNVERSIONED = "If the observations were revised later, they are better than what was known at the time."
TRANSFERS = "Every loss includes the best transfers. The textbook rule and the median do not plan on them."
TAIL = "The verdict is on the mean loss, some of which cvar gives up for the worst events."
TIMINGS = {
    "versions": (
        "Each decision saw the observations as they had been published by its date. Losses use the newest."
    ),
    "cutoff": f"Each decision saw the outcomes up to its forecasts' cutoff. {UNVERSIONED}",
    "dates": (
        "By the forecasts' dates, each decision saw the outcomes that were at least one whole step old. "
        f"{UNVERSIONED}"
    ),
    "delay": (
        f"The forecasts have no dates, so each decision saw the outcomes up to {{delay}} + 1 rounds back. "
        f"{UNVERSIONED}"
    ),
}


def remarks_on(result: "Backtest") -> dict[str, str]:
    return {
        "timing": TIMINGS[result.timing].format(delay=result.delay),
        "shares": _on_shares(result),
        "band": _on_band(result),
        "stock": _on_stock(result),
        "supply": _on_supply(result),
        "transfers": TRANSFERS * result.trial.problem.has_transfers,
        "tail": TAIL * (result.trial.problem.cvar < 1),
        "sold_out": _on_sell_outs(result),
    }


def _on_shares(result: "Backtest") -> str:
    if "trust_alone" not in result.methods or not (equal := result.yardstick("equal")) > 0:
        return ""
    means = result.losses.mean()
    trust, rest = (
        (means["equal"] - means["trust_alone"]) / equal,
        (means["trust_alone"] - means["learned"]) / equal,
    )
    corrections = "the corrections" + " together with pricing the supply" * bool(result.trial.supply)
    return (
        f"Of the loss with equal trust, learned trust {_saves(trust)} and {corrections} "
        f"{_saves(rest, 'another ' * bool(trust > 0))}."
    )


def _saves(share: float, more: str = "") -> str:
    return f"saved {more}{abs(share):.1%}" if round(share, 3) >= 0 else f"cost {-share:.1%}"


def _on_band(result: "Backtest") -> str:
    start = (
        f"After the first {WARM_UP} events, demand"
        if result.trial.scored[WARM_UP:].any()
        else "The spread is hardly known after so few events: demand"
    )
    often = "at most " * bool(result.sold_out) + f"{result.band_coverage:.0%}"
    return f"{start} lay within the stated 5% to 95% band {often} of the time."


def _on_sell_outs(result: "Backtest") -> str:
    if not result.sold_out:
        return ""
    scored = ~np.isnan(result.trial.demand)
    return (
        f"{result.sold_out:,} of {scored.sum():,} outcomes sold out, so demand was at least that. "
        "Only a sure shortage counts there, so the losses are lower bounds. They favour sending more, or "
        "under a budget or supply, sending less to where it sold out."
    )


def _on_supply(result: "Backtest") -> str:
    if not (depots := result.walk.depots):
        return ""
    received, ways = amount(result.walk.received[-1]), " or ".join(rationing(result.trial))
    sentences = [
        f"The depot had received {received} by the last round, and had {amount(depots[-1].left)} left. "
        f"The season ends at {depots[-1].season_end}.",
        f"The baselines ration it without a price ({ways}), so our gain includes that of pricing.",
    ]
    if result.trial.season_goes_on:
        sentences.append("The season goes on: what is left gets no credit, and foresight may spend it all.")
    if blind := sum(depot.forecast_until is not None for depot in depots):
        sentences.append(
            f"In {counted(blind, 'round')} the last forecast stood in for the rest of the season."
        )
    return " ".join(sentences)


def _on_stock(result: "Backtest") -> str:
    if not result.trial.problem.keeps_stock:
        return ""
    scored = ~np.isnan(result.trial.demand)
    idle = int(np.delete(scored, result.trial.arrivals.ravel(), 0).any(1).sum())
    advice = result.latest_advice
    extras, review = (
        set(result.trial.values.extra_lead.astype(int).tolist()),
        max(item.review for item in advice),
    )
    leads = sorted({item.lead_time + extra for item in advice for extra in extras})
    lead_time = f"{leads[0]} to {leads[-1]}" if len(leads) > 1 else leads[0]
    sentences = [
        f"Shipments were taken to have a lead time of {lead_time} event{'s' * (str(lead_time) != '1')}."
    ]
    if review > 1:
        sentences.append(f"Rounds are sparser than events, so a shipment has to last for up to {review}.")
    if idle:
        sentences.append(f"{counted(idle, 'event')} without a round drew on the stock, which is scored too.")
    sentences.append("Each baseline has the better of our policy and ordering up to its summed quantiles.")
    return " ".join(sentences)
