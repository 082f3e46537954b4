"""Learning whom to trust: gradient estimators, update rules and the learner."""

from trustdro.trust.decision import Decision, Outcome
from trustdro.trust.gradients import Analytic, FiniteDifference
from trustdro.trust.learner import TrustLearner
from trustdro.trust.rules import PaperRule

__all__ = ["Analytic", "Decision", "FiniteDifference", "Outcome", "PaperRule", "TrustLearner"]
