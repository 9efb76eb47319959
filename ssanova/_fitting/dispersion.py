"""The dispersion of the negative binomial, at fixed means."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._fitting.totals import total
from ssanova._likelihoods.families import Family
from ssanova._linalg import Array

_LIMITS = (1e-6, 1e3)
_STEP = 0.05  # of the finite differences, in the logarithm


def _losses(rows: Rows, families: list[Family], leverage: float) -> Array:
    """Return minus twice the log likelihood, with Cox and Reid's (1987) adjustment for the fit."""
    mean = families[0].link.mean(rows.eta)
    return np.array(
        [
            total(rows, family.deviance(rows.y, mean))
            - 2 * family.saturated(rows.y, rows.weights, 1.0).sum()
            - leverage * np.log1p(family.dispersion * mean).sum()
            for family in families
        ]
    )


def with_best_dispersion(data: Dataset, family: Family, trace: float) -> Family:
    """Take Newton steps in the logarithm of the dispersion, for scored data and their tr A."""
    for _ in range(30 if family.estimates_dispersion else 0):
        before = family.dispersion
        near = [replace(family, dispersion=before * np.exp(h)) for h in (-_STEP, 0, _STEP)]
        below, here, above = data.sum(
            partial(_losses, families=near, leverage=trace / data.n), "dispersion"
        )
        slope, curvature = (above - below) / (2 * _STEP), (above - 2 * here + below) / _STEP**2
        step = -slope / max(curvature, abs(slope) / 2, 1e-3)
        family = replace(family, dispersion=float(np.clip(before * np.exp(step), *_LIMITS)))
        if abs(family.dispersion / before - 1) < 0.01:
            break
    return family
