"""How to draw a response of each family, given its linear predictor."""

import numpy as np
from scipy.special import expit

TRIALS = 12
CUTS = np.array([-1.0, 0.2, 0.8])


def tweedie(rng, f, power=1.5, scale=1.5):
    rate, shape = np.exp(f * (2 - power)) / (scale * (2 - power)), (2 - power) / (power - 1)
    return rng.gamma(shape * rng.poisson(rate), np.exp(f) / (rate * shape))


RESPONSES = {
    "gaussian": lambda rng, f: rng.normal(f, 0.5),
    "binomial": lambda rng, f: rng.binomial(1, expit(f)),
    "poisson": lambda rng, f: rng.poisson(np.exp(f)),
    "gamma": lambda rng, f: rng.gamma(2, np.exp(f)),
    "negativebinomial": lambda rng, f: rng.poisson(rng.gamma(2, np.exp(f))),
    "quasipoisson": lambda rng, f: rng.poisson(rng.gamma(np.exp(f), 2)),
    "quasibinomial": lambda rng, f: rng.binomial(TRIALS, expit(f)) / TRIALS,
    "inversegaussian": lambda rng, f: rng.wald(np.exp(f), 8),
    "tweedie": tweedie,
    "beta": lambda rng, f: np.clip(rng.beta(6 * expit(f), 6 * expit(-f)), 1e-12, 1 - 1e-12),
    "t": lambda rng, f: f + 0.4 * rng.standard_t(4, len(f)),
    "ordinal": lambda rng, f: 1 + np.digitize(rng.logistic(f), CUTS),
}
