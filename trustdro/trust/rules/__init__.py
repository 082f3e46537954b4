"""Update rules: how an outcome moves trust."""

from collections.abc import Callable

from trustdro.trust.rules import adaptive, logits, standard
from trustdro.trust.rules.base import Proposal, RuleFeedback, Updater
from trustdro.trust.rules.paper import PaperRule

__all__ = ["RULES", "PaperRule", "Proposal", "RuleFeedback", "Updater"]

RULES: dict[str, Callable[..., Updater]] = {
    "adaptive": adaptive.AdaptiveRule,
    "trust-only": adaptive.TrustOnlyRule,
    "paper": PaperRule,
    "fixed": standard.FixedTrust,
    "projected": standard.ProjectedGradient,
    "exponentiated": standard.ExponentiatedGradient,
    "hedge": standard.Hedge,
    "fixed-share": standard.FixedShare,
    "adam": logits.TorchOptimizer,
}
