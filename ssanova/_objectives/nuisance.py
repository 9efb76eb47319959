"""A family's own parameters and its scale, and the restricted likelihood as a function of them.

With ψ those parameters and φ the scale, the terms of -2 log likelihood that they enter are

    (deviance(ψ) + penalty) / φ + normaliser(ψ, φ) - M log 2πφ
    + Σ_j A_jj log w_j(ψ) + Σ_j a_j g_j(ψ).

The last two stand for the log determinant, to first order. It changes with each working weight w_j
by that row's leverage, and with the mode, which follows each row's score g_j: see `adjoint.py` for
the adjoint a. One pass sums all this on a stencil of ψ and φ, and differences give the derivatives.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.protocol import Posterior
from ssanova._likelihoods.likelihood import Curvature, Likelihood
from ssanova._linalg import Array
from ssanova._objectives.mode import IRLSState
from ssanova._optimize.criteria import Jet
from ssanova._optimize.differences import differentiate, stencil
from ssanova._optimize.newton import descend
from ssanova._optimize.objective import Iterate
from ssanova._optimize.parameters import Parameter, Parameters
from ssanova._optimize.problem import Evaluation

_LOG_SCALE_LIMIT = 400.0  # far beyond any data, and short of overflow
_CONDITIONAL_TOLERANCE = 0.01  # as a deviance, of which the last step then gains nearly all
_CONDITIONAL_STEPS = 30  # at most, which can cross the whole range of any parameter
_TRUSTED_STEP = 0.4  # in a logarithm or a logit, over which the quadratic model errs by a tenth
_PROFILE_STEPS, _PROFILE_GAIN = 8, 0.1  # the last step is taken on the quadratic model


@dataclass(frozen=True)
class Nuisance:
    """A likelihood and a scale, with which of their parameters are to be estimated.

    Unless the likelihood ``is_restricted``, it lacks the term in M.
    """

    likelihood: Likelihood
    scale: float
    estimates_family: bool = False
    estimates_scale: bool = False
    is_restricted: bool = True
    least_scale: float = 0.0

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        of_family = self.likelihood.parameters if self.estimates_family else ()
        if not self.estimates_scale:
            return of_family
        lowest = np.log(self.least_scale) if self.least_scale else -_LOG_SCALE_LIMIT
        limits = lowest, _LOG_SCALE_LIMIT
        return (*of_family, Parameter("scale", "scale", float(np.log(self.scale)), *limits, np.exp))

    @cached_property
    def values(self) -> Array:
        return np.array([parameter.value for parameter in self.parameters])

    def at(self, values: Array) -> "Nuisance":
        """Return the likelihood and the scale at other values of the `parameters`."""
        family = np.s_[: len(values) - self.estimates_scale]
        moved = values[family].tolist() != self.values[family].tolist()
        likelihood = self.likelihood.at(values[family]) if moved else self.likelihood
        scale = float(np.exp(values[-1])) if self.estimates_scale else self.scale
        return replace(self, likelihood=likelihood, scale=scale)

    def terms(
        self,
        data: Dataset,
        penalty: float,
        trace: float,
        kind: Curvature,
        adjoint: Posterior | None = None,
    ) -> tuple[Jet, float]:
        """Return the terms above, with derivatives in the `parameters`; and the normaliser's value.

        The rows carry the linear predictor and any leverages, for which tr A / n otherwise stands.
        """
        around = [self.at(values) for values in stencil(self.values)]
        summarise = partial(
            _sums, around=around, leverage=trace / data.n, kind=kind, adjoint=adjoint
        )
        deviances, normalisers, determinants = data.sum(summarise, "likelihood")
        scales = np.array([point.scale for point in around])
        if self.estimates_scale and self.is_restricted:
            normalisers = normalisers - data.n_fixed * np.log(2 * np.pi * scales)
        values = (deviances + penalty) / scales + normalisers + determinants
        derivatives = differentiate(values, len(self.parameters))
        return Jet(float(values[0]), *derivatives), float(normalisers[0])

    def profiled(self, data: Dataset, trace: float, index: int) -> float:
        """Return the `terms` with one parameter held still, and any others near their best."""
        others, at = np.arange(len(self.parameters)) != index, self
        for _ in range(_PROFILE_STEPS):
            value, g, H = at.terms(data, 0.0, trace, Curvature.EXPECTED)[0]
            step = others * -g / np.maximum(H.diagonal(), np.abs(g) + 1e-100)
            low, high = np.transpose([(free.lower, free.upper) for free in at.parameters])
            if -g @ (step := np.clip(at.values + step, low, high) - at.values) < _PROFILE_GAIN:
                break
            at = at.at(at.values + step)
        return float(value + g @ step / 2)

    def given_mean(self, state: IRLSState, fit: Evaluation, is_rough: bool = False) -> "Nuisance":
        """Return the best values with the linear predictor held still (Cox and Reid, 1987).

        The search ``is_rough`` if that predictor is still to move. Its last step is then longer.
        """
        if not self.parameters:
            return self
        k = len(fit.trace_PQ)
        parameters = Parameters(np.zeros(k, dtype=bool), np.ones(k), self.parameters)

        def score(x: Array, near: Iterate | None = None) -> Iterate:
            there = self.at(x[k:])
            loss = there.terms(state.data, fit.solution.penalty, fit.trace, Curvature.EXPECTED)[0]
            whole = Jet(loss.value, np.zeros(k), np.zeros((k, k)))
            whole = whole.extended(loss.gradient, loss.hessian, np.zeros((len(x) - k, k)))
            return Iterate(x, whole, 1e-12 * abs(loss.value), fit)

        def is_near(at: Iterate, step: Array, gain: float) -> bool:
            return is_rough and np.abs(step).max() < _TRUSTED_STEP

        start, tol = score(parameters.vector(fit.solution.theta)), _CONDITIONAL_TOLERANCE
        found = descend(score, parameters, start, tol, _CONDITIONAL_STEPS, abandon=is_near)
        return self.at(found.minimum[k:])


def _sums(
    rows: Rows, around: list[Nuisance], leverage: float, kind: Curvature, adjoint: Posterior | None
) -> Array:
    """Return the deviance, the normaliser and the determinant's terms for each of ``around``."""
    leverages = leverage if rows.leverage is None else rows.leverage
    pull = None
    if adjoint is not None:
        pull = rows.observe(partial(adjoint.mean, selection=adjoint.design.everything))

    def without_scale(likelihood: Likelihood) -> tuple[float, float]:
        if not (around[0].estimates_family and likelihood.family.constants):
            return likelihood.deviance(rows), 0.0
        working = likelihood.working(rows, kind)
        by_weights = float((leverages * np.log(working.weights)).sum())
        by_mode = 0.0 if pull is None else working.total(pull * (working.y - rows.eta))
        return likelihood.deviance(rows), by_weights + by_mode

    likelihoods = [point.likelihood for point in around]
    found = {likelihood: without_scale(likelihood) for likelihood in dict.fromkeys(likelihoods)}
    deviances, determinants = zip(*map(found.__getitem__, likelihoods), strict=True)
    normalisers = [point.likelihood.normaliser(rows, point.scale) for point in around]
    return np.array([deviances, normalisers, determinants])
