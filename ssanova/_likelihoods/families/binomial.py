"""The binomial distribution."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, gammaln, xlogy

from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._linalg import Array


@dataclass(frozen=True)
class Binomial(ExponentialFamily):
    """Proportions of successes, with the numbers of trials as their weights."""

    name = "binomial"
    links = ("logit", "probit", "cloglog", "loglog", "cauchy", "log")
    canonical_link = "logit"
    concave_links = ("logit", "probit", "cloglog", "loglog")
    has_trials = True
    counts_cases = True
    is_discrete = True
    overdispersed = "family='quasibinomial', or a random effect with a level for each row"

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def variance_slope(self, mean: Array) -> Array:
        return 1 - 2 * mean

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (xlogy(y, y / mean) + xlogy(1 - y, (1 - y) / (1 - mean)))

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        hits, misses = weights * y, weights * (1 - y)
        ways = gammaln(weights + 1) - gammaln(hits + 1) - gammaln(misses + 1)
        return ways + xlogy(hits, y) + xlogy(misses, 1 - y)

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        hits, misses = precision * y, precision * (1 - y)
        below, above = betainc(misses + 1, hits, 1 - mean), betainc(hits + 1, misses, mean)
        return np.where(hits > 0, below, 0.0), np.where(misses > 0, above, 0.0)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        from scipy import stats

        trials = np.maximum(np.round(precision), 1)
        return stats.binom.ppf(p, trials, mean) / trials

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        if lowest >= 0 and highest <= 1:
            return None
        return "0 or 1, two labels, a proportion, or successes + failures"

    def first_mean(self, y: Array, weights: Array, typical: float) -> Array:
        """The prior's trials hold half an event of the rarer kind."""
        trials = 0.5 / min(typical, 1 - typical)
        return (weights * y + trials * typical) / (weights + trials)
