"""The likelihood of a response that is known only to lie between two ends."""

import numpy as np

from ssanova._likelihoods.distributions.distribution import Distribution, Predictors
from ssanova._likelihoods.distributions.taylor import Number, log_complement, value_of, where
from ssanova._linalg import Array


def _log_difference(larger: Number, smaller: Number, has_smaller: Array) -> Number:
    """Return log(p - q) from log p and log q, where an end of the support has no q."""
    found = where(has_smaller, larger + log_complement(smaller - larger), larger)
    return where(value_of(found) == 0, 0.0, found)  # a certainty, which has no derivatives


def log_chance_between(
    distribution: Distribution, lower: Array, upper: Array, eta: Predictors, w: Array
) -> Number:
    """Return log P(lower < Y < upper), from the tails that keep its digits."""
    low, high = distribution.support
    has_lower, has_upper = lower > low, upper < high
    lower, upper = np.where(has_lower, lower, upper), np.where(has_upper, upper, lower)
    at_lower = distribution.log_tails(lower, eta, w)
    at_upper = at_lower if np.array_equal(lower, upper) else distribution.log_tails(upper, eta, w)
    is_low = ~has_lower | (has_upper & (value_of(at_upper[0]) < np.log(0.5)))
    found = where(
        is_low,
        _log_difference(at_upper[0], at_lower[0], has_lower & (value_of(at_lower[0]) > -np.inf)),
        _log_difference(at_lower[1], at_upper[1], has_upper & (value_of(at_upper[1]) > -np.inf)),
    )
    return where(has_lower | has_upper, found, 0.0)
