"""Sums over the observations that describe how well a linear predictor fits them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import Posterior, linear_predictor
from ssanova._likelihoods.families import Family
from ssanova._linalg import Array


def _with_predictor(rows: Rows, posterior: Posterior) -> Rows:
    return replace(rows, eta=linear_predictor(posterior, rows))


def scored(data: Dataset, posterior: Posterior) -> Dataset:
    """Attach the posterior's linear predictor to every row."""
    return data.map(partial(_with_predictor, posterior=posterior))


def _working_rows(rows: Rows, family: Family, observed: bool) -> Rows:
    z, weights = family.working(rows.y, rows.eta, observed)
    return replace(rows, y=z, weights=weights * rows.weights)


def working(data: Dataset, family: Family, observed: bool = False) -> Dataset:
    """Return the Gaussian data that approximate the likelihood at each row's linear predictor."""
    return data.map(partial(_working_rows, family=family, observed=observed))


def total(rows: Rows, values: Array) -> float:
    return float(np.einsum("i,i->", rows.weights, values))


@dataclass(frozen=True)
class Goodness:
    """The deviance of the fit and of a constant, and the log likelihood."""

    deviance: float
    null_deviance: float
    llf: float


def _moments(rows: Rows) -> Array:
    return np.array([total(rows, rows.y), rows.weights.sum()])


def _deviances(rows: Rows, family: Family, constant: float) -> Array:
    means = family.link.mean(rows.eta), np.array(constant)
    return np.array([total(rows, family.deviance(rows.y, mean)) for mean in means])


def _saturated(rows: Rows, family: Family, scale: float) -> float:
    return float(family.saturated(rows.y, rows.weights, scale).sum())


def goodness(data: Dataset, family: Family, scale: float, scale_known: bool) -> Goodness:
    """Describe scored data. As in least squares, a Gaussian's variance is put at its maximum."""
    weighted, weight = data.sum(_moments, "mean")
    constant = weighted / weight
    if family.name != "gaussian":
        constant = np.clip(constant, 1e-300, 1 - 1e-16 if family.name == "binomial" else np.inf)
    summarise = partial(_deviances, family=family, constant=constant)
    deviance, null_deviance = map(float, data.sum(summarise, "deviance"))
    if family.name == "gaussian" and not scale_known:
        scale = max(deviance / data.n, 1e-6 * scale)
    saturated = data.sum(partial(_saturated, family=family, scale=scale), "likelihood")
    return Goodness(deviance, null_deviance, float(saturated - deviance / (2 * scale)))
