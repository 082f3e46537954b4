"""The learner's parts, from a name, an object or a function."""

from collections.abc import Sequence
from typing import Any

from trustdro.corrections import CORRECTIONS, Correction
from trustdro.errors import InputError
from trustdro.labels import as_names
from trustdro.problem import Problem
from trustdro.trust.gradients import ESTIMATORS, JointEstimator, OwnEstimator
from trustdro.trust.rules import RULES, Updater
from trustdro.trust.rules.own import FunctionRule
from trustdro.validation import check_takes, choose


def chosen_rule(given: Any) -> Updater:
    if isinstance(given, str):
        return choose("rule", given, RULES)()
    if _has(given, "propose"):
        return given
    check_takes("rule", given, "trust", "evidence")
    return FunctionRule(given)


def chosen_estimator(given: Any) -> JointEstimator:
    if isinstance(given, str):
        return choose("gradient", given, ESTIMATORS)()
    if _has(given, "jointly"):
        return given
    check_takes("gradient", given, "loss", "point", "rng")
    return OwnEstimator(given)


def chosen_corrections(
    given: Sequence[str | Correction] | None, rule: Updater, problem: Problem
) -> tuple[Correction, ...]:
    if given is None:
        given = rule.corrections if problem.by_region else ()
    if isinstance(given, str) or (given and not problem.by_region):
        raise InputError("corrections must be a list, and go with an AllocationProblem only")
    corrections = tuple(map(_correction, given))
    as_names("corrections", [correction.name for correction in corrections])
    return corrections


def _correction(given: Any) -> Correction:
    return given if _has(given, "learn") else choose("correction", given, CORRECTIONS)()


def _has(given: Any, method: str) -> bool:
    """A class has the method too, but cannot run it."""
    if isinstance(given, type):
        raise InputError(f"{given.__name__} is a class; pass an instance of it")
    return hasattr(given, method)
