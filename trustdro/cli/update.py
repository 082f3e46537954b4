"""``trustdro update``."""

import warnings
from pathlib import Path
from typing import Any

from trustdro.cli.terminal import say, show_json, show_table, show_trust
from trustdro.errors import DataWarning, InputError
from trustdro.io import state as storage
from trustdro.io.observations import Observations
from trustdro.labels import amount, listing


def run(state: Path, observed: Path, as_json: bool, **reading: Any) -> None:
    with storage.editing(state) as saved:
        learner = saved.learner
        if not learner.events:
            raise InputError(f"{state} holds no decision yet; run `trustdro allocate` first")
        regions = list(learner.trust.columns)
        found = Observations(observed, saved.options.updated(**reading), learner.events, regions)
        found.check_names(learner.waiting)
        outcomes = [
            learner.observe({name: found.demand[event].get(name, float("nan")) for name in regions}, event)
            for event in learner.events
            if event in found.demand
        ]
    recorded = [outcome for outcome in outcomes if outcome.recorded]
    revised: list[dict[str, Any]] = [
        {"event": outcome.event, "region": region, "recorded": old, "revised": new}
        for outcome in outcomes
        for region, (old, new) in outcome.revised.items()
    ]
    if revised:
        examples = "; ".join(
            "{region!r} at {event} from {recorded:.10g} to {revised:.10g}".format(**r) for r in revised[-5:]
        )
        message = f"{len(revised)} revised outcome(s) not counted again; the first value stands: {examples}"
        warnings.warn(message, DataWarning, stacklevel=1)
    if found.later_events:
        message = (
            f"{observed}: no decision was made for {listing(found.later_events)}, so nothing is learned there"
        )
        warnings.warn(message, DataWarning, stacklevel=1)
    if as_json:
        losses = {
            outcome.event: {"regions": len(outcome.recorded), "loss": outcome.loss} for outcome in recorded
        }
        show_json(
            {
                "recorded": losses,
                "revised": revised,
                "waiting": learner.waiting,
                "trust": learner.trust.T.to_dict(),
            }
        )
        return
    if recorded:
        show_table(
            ["recorded", "regions", "loss"],
            ([o.event, str(len(o.recorded)), amount(o.loss)] for o in recorded),
        )
        show_trust(learner.trust)
    else:
        say("No new outcome, so nothing has changed.")
    if learner._unlearned:
        say(
            f"With delay {learner.delay}, the outcomes of {listing(learner._unlearned)} "
            "will count after further allocations."
        )
    if learner.waiting:
        say(f"Still waiting for outcomes of {listing(learner.waiting)}.")
