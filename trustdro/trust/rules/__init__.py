"""Update rules: how a gradient moves trust."""

from collections.abc import Callable

from trustdro.trust.rules.adaptive import AdaptiveRule, TrustOnlyRule
from trustdro.trust.rules.base import Proposal, Rule, RuleFeedback
from trustdro.trust.rules.paper import PaperRule

__all__ = ["RULES", "PaperRule", "Proposal", "Rule", "RuleFeedback"]

RULES: dict[str, Callable[..., Rule]] = {
    "adaptive": AdaptiveRule,
    "trust-only": TrustOnlyRule,
    "paper": PaperRule,
}
