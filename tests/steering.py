"""Data with two curves, and a fit that keeps its warnings and its log of attempts."""

import logging
import warnings
from dataclasses import dataclass
from logging.handlers import BufferingHandler

import numpy as np
import pandas as pd

from ssanova import SSANOVA, SSANOVAResults, SSANOVAWarning

CURVES = "y ~ s(x) + s(z)"


@dataclass
class Run:
    result: SSANOVAResults
    warnings: list[str]
    attempts: list[str]

    @property
    def ranks(self):
        return self.result._fitted.estimate.ranks

    def said(self, words):
        return any(words in text for text in self.warnings)


def run(formula, data, options=(), **model):
    """Fit a model, with the ``options`` as the arguments of `fit`."""
    logger, handler = logging.getLogger("ssanova"), BufferingHandler(10_000)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SSANOVAWarning)
            result = SSANOVA(formula, data, **model).fit(**dict(options))
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    attempts = [record.getMessage() for record in handler.buffer]
    return Run(result, [str(warning.message) for warning in caught], attempts)


def two_curves(n, seed=0):
    """Return a generator, and a frame with two inputs and their sum of curves f."""
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, n))
    return rng, pd.DataFrame({"x": x, "z": z, "f": np.sin(6 * x) + np.cos(4 * z)})


def errors_in_se(result, data):
    """Return the root mean square of the fit's distance from f, in its standard errors."""
    band = result.get_prediction(data, which="linear")
    return np.sqrt(np.mean(((band.predicted_mean - data.f) / band.se_mean) ** 2))


def mean_square_error(result, data):
    return np.mean((result.predict(data, which="linear") - data.f) ** 2)
