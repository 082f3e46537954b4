"""The curved cones, each as ``g(s) >= 0`` with a concave g. Arrays hold one cone in each row."""

from typing import NamedTuple

import numpy as np

from trustdro.validation import Array

TINY = 1e-100  # keeps a logarithm or a ratio finite on a cone's edge


class Boundary(NamedTuple):
    """g, its gradient and its negated Hessian, all divided by the length of the gradient."""

    distance: Array
    normal: Array
    hessian: Array


def _normalised(value: Array, gradient: Array, hessian: Array) -> Boundary:
    length = np.linalg.norm(gradient, axis=1)
    return Boundary(value / length, gradient / length[:, None], hessian / length[:, None, None])


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]


def second_order(slack: Array, exponents: Array) -> Boundary:
    """``g = s[0] - norm(s[1:])``."""
    length = np.maximum(np.linalg.norm(slack[:, 1:], axis=1), TINY)
    direction = slack[:, 1:] / length[:, None]
    hessian = np.zeros((*slack.shape, slack.shape[1]))
    hessian[:, 1:, 1:] = (np.eye(direction.shape[1]) - _outer(direction)) / length[:, None, None]
    return _normalised(slack[:, 0] - length, np.column_stack([np.ones(len(slack)), -direction]), hessian)


def exponential(slack: Array, exponents: Array) -> Boundary:
    """``g = y * log(z / y) - x``, or ``z - y * exp(x / y)`` where x < 0, since z may all but vanish there."""
    x, (y, z), ones = slack[:, 0], np.maximum(slack[:, 1:], TINY).T, np.ones(len(slack))
    logarithm, ratio = np.log(z / y), np.minimum(x / y, 0)
    power = np.exp(ratio)
    by_logarithm = y * logarithm - x, [-ones, logarithm - 1, y / z], [0 * x, 1 / y, -1 / z] * np.sqrt(y)
    by_power = (
        slack[:, 2] - y * power,
        [-power, power * (ratio - 1), ones],
        [ones, -ratio, 0 * x] * np.sqrt(power / y),
    )
    value, gradient, root = (np.where(x < 0, *forms).T for forms in zip(by_power, by_logarithm, strict=True))
    return _normalised(value, gradient, _outer(root))


def power(slack: Array, exponents: Array) -> Boundary:
    """``g = prod(s[:-1] ** exponents) - abs(s[-1])``."""
    bases, exponents = np.maximum(slack[:, :-1], TINY), exponents[:, :-1]
    product, rates = np.prod(bases**exponents, axis=1), exponents / bases
    hessian = np.zeros((*slack.shape, slack.shape[1]))
    hessian[:, :-1, :-1] = product[:, None, None] * (
        np.eye(bases.shape[1]) * (rates / bases)[:, None] - _outer(rates)
    )
    gradient = np.column_stack([product[:, None] * rates, -np.sign(slack[:, -1])])
    return _normalised(product - np.abs(slack[:, -1]), gradient, hessian)
