"""The paper's experiments, one seed at a time, and its published figures.

The paper is Guo, Zhou, Jiang, Yang and Shen, arXiv:2411.01428. Losses are in thousands, as there.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from trustdro.studies.wildfire import (
    TEST_EVENTS,
    fixed_trust_losses,
    out_of_sample,
    simulate_wildfire,
    wildfire_problem,
)
from trustdro.trust import PaperRule, TrustLearner

TRUST = np.array([[0.58, 0.43, 0.72], [0.42, 0.57, 0.28]])  # t*
TABLE_1_LOSS = 152.25
# By M: the interval of the drone's trust in each region. Table I has the row for 50; there is none for 10.
TABLE_4 = {
    50: [(0.55, 0.63), (0.38, 0.48), (0.66, 0.77)],
    100: [(0.53, 0.63), (0.38, 0.48), (0.66, 0.79)],
    150: [(0.53, 0.64), (0.36, 0.49), (0.66, 0.83)],
    200: [(0.52, 0.64), (0.36, 0.49), (0.66, 0.83)],
}
# By budget.
TABLES_2_AND_3 = {
    1000: {
        "t*": 155.79,
        "drone DRO": 325.11,
        "satellite DRO": 775.03,
        "drone SP": 325.11,
        "satellite SP": 775.03,
    },
    400: {
        "t*": 304.60,
        "drone DRO": 394.61,
        "satellite DRO": 776.74,
        "drone SP": 409.88,
        "satellite SP": 777.10,
    },
}
TABLE_5 = {3: 623.67, 5: 1571.55, 10: 6621.60}  # seconds for 200 events, by K


def training_run(seed: int, rule: str | float, events: int = 200) -> dict[str, Any]:
    """Learn on the baseline. A number as ``rule`` is the paper's rule with that step size.

    Returns ``trust``, shape (events + 1, H, K), from the start on, and the ``loss`` at each event.
    """
    history = simulate_wildfire(events, seed=seed)
    learner = TrustLearner(wildfire_problem(), rule=rule if isinstance(rule, str) else PaperRule(rule))
    trust, loss = [], []
    for forecast, demand in zip(history.forecasts, history.demand, strict=True):
        trust.append(learner.decide(forecast).trust)
        loss.append(learner.observe(demand).loss / 1000)
    return {"trust": np.array([*trust, learner.trust.to_numpy()]), "loss": np.array(loss)}


def held_out_run(seed: int, budget: float) -> dict[str, float]:
    """Mean losses on 100 fresh events: t*, each source, and what each rule learns on the baseline."""
    problem, fresh = (
        replace(wildfire_problem(), budget=budget),
        simulate_wildfire(TEST_EVENTS, seed=seed, test=True),
    )
    found = out_of_sample(problem, fresh, TRUST)
    losses = {"t*": found["learned"], "equal trust": found["equal"]}
    for model, key in (("DRO", "sources"), ("SP", "sources_sp")):
        losses |= {f"{source} {model}": loss for source, loss in found[key].items()}
    for rule in ("paper", "adaptive"):
        trust = training_run(seed, rule, 50)["trust"][-1]
        losses[f"{rule} rule"] = float(fixed_trust_losses(problem, fresh, trust).mean())
    return {method: loss / 1000 for method, loss in losses.items()}
