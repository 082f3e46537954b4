"""Update rules: how an outcome moves trust."""

from collections.abc import Callable

from trustdro.trust.rules.adaptive import AdaptiveRule, TrustOnlyRule
from trustdro.trust.rules.base import Proposal, RuleFeedback, Updater
from trustdro.trust.rules.logits import TorchOptimizer
from trustdro.trust.rules.paper import PaperRule
from trustdro.trust.rules.standard import (
    ExponentiatedGradient,
    FixedShare,
    FixedTrust,
    Hedge,
    ProjectedGradient,
)

__all__ = ["RULES", "PaperRule", "Proposal", "RuleFeedback", "Updater"]

RULES: dict[str, Callable[..., Updater]] = {
    "adaptive": AdaptiveRule,
    "trust-only": TrustOnlyRule,
    "paper": PaperRule,
    "fixed": FixedTrust,
    "projected": ProjectedGradient,
    "exponentiated": ExponentiatedGradient,
    "hedge": Hedge,
    "fixed-share": FixedShare,
    "adam": TorchOptimizer,
}
