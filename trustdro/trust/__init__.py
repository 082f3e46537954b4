"""Learning whom to trust: gradient estimators, update rules and the learner."""

from trustdro.fusion.own import Fusion
from trustdro.trust.decision import Decision, Outcome
from trustdro.trust.evidence import Evidence
from trustdro.trust.gradients import Analytic, Estimator, FiniteDifference
from trustdro.trust.learner import TrustLearner
from trustdro.trust.rules import PaperRule
from trustdro.trust.rules.logits import TorchOptimizer
from trustdro.trust.rules.own import Rule
from trustdro.trust.rules.standard import ExponentiatedGradient, FixedShare, Hedge, ProjectedGradient
from trustdro.trust.simplex import project_on_simplex

__all__ = [
    "Analytic",
    "Decision",
    "Estimator",
    "Evidence",
    "ExponentiatedGradient",
    "FiniteDifference",
    "FixedShare",
    "Fusion",
    "Hedge",
    "Outcome",
    "PaperRule",
    "ProjectedGradient",
    "Rule",
    "TorchOptimizer",
    "TrustLearner",
    "project_on_simplex",
]
