"""How the mode moves with a family's own parameters ψ, where it does.

Fit u_j = (∂ score / ∂ψ_j) / w as if it were a response, with the working weights w. That fit f_j is
the slope of the mode in ψ_j. Since the mode may follow, the curvature of the deviance in ψ is less
by 2 u_i'W f_j than it is with the mode held still. And an error in ψ adds to the error of the mode.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._engines.corrected import CovarianceCorrection
from ssanova._engines.protocol import Posterior
from ssanova._likelihoods.likelihood import Curvature, Likelihood
from ssanova._linalg import Array, matmul
from ssanova._objectives.adjoint import adjoint_of
from ssanova._objectives.mode import Posed
from ssanova._objectives.nuisance import Nuisance
from ssanova._optimize.problem import Factorisation

_STEP = 1e-4  # of a central difference in ψ
_LEAST_CURVATURE = 0.02  # which stands for that of a gap about which the data say nothing


def _score_slope(rows: Rows, likelihood: Likelihood, j: int) -> Array:
    """Return the derivative of each row's score in ψ_j."""
    values = np.array([parameter.value for parameter in likelihood.parameters])
    step = _STEP * np.eye(len(values))[j]
    above, below = (
        likelihood.at(values + h).family.expansion(rows.y, rows.eta, rows.weights, True)[0]
        for h in (step, -step)
    )
    return (above - below) / (2 * _STEP)


def _response(rows: Rows, working: Rows, likelihood: Likelihood, j: int) -> Array:
    return _score_slope(rows, likelihood, j) / working.weights


def _overlaps(rows: Rows, likelihood: Likelihood, slopes: list[Posterior]) -> Array:
    u = [_score_slope(rows, likelihood, j) for j in range(len(slopes))]
    f = [rows.observe(partial(slope.mean, selection=slope.design.everything)) for slope in slopes]
    return matmul(np.array(u), np.array(f).T)


@dataclass(frozen=True)
class Coupling:
    """The fits f_j, what they add to the deviance's Hessian in ψ, and its (ψ, θ) derivatives."""

    slopes: tuple[Posterior, ...]
    hessian: Array
    mixed: Array

    @classmethod
    def of(cls, mode: Posed, factor: Factorisation) -> "Coupling":
        """Fit each u_j at a mode, with the factorisation there."""
        assert mode.irls is not None
        data, likelihood, slopes, mixed = mode.irls.data, mode.likelihood, [], []
        for j in range(len(likelihood.parameters)):
            u = partial(_response, likelihood=likelihood, j=j)
            slope, gradient = adjoint_of(u, data, likelihood, mode.model, factor)
            slopes.append(slope)
            mixed.append(-2 * gradient)
        overlaps = data.sum(partial(_overlaps, likelihood=likelihood, slopes=slopes), "likelihood")
        return cls(tuple(slopes), -(overlaps + overlaps.T), np.array(mixed))


def correction(mode: Posed, x: Array, trace: float) -> CovarianceCorrection | None:
    """Return what the errors of the family's parameters add to the posterior at θ, if anything."""
    if mode.irls is None or not (mode.likelihood.family.moves_mean and mode.likelihood.parameters):
        return None
    coupling = Coupling.of(mode, mode.model.problem.factor(x))
    nuisance = Nuisance(mode.likelihood, 1.0, estimates_family=True)
    held = nuisance.terms(mode.irls.data, 0.0, trace, Curvature.OBSERVED)[0]
    values, vectors = np.linalg.eigh(held.hessian + coupling.hessian)
    root = vectors * np.sqrt(2 / np.maximum(np.abs(values), _LEAST_CURVATURE))
    return CovarianceCorrection(coupling.slopes, root.T)
