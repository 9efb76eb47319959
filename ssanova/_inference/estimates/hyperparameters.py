"""What is estimated beside f and λ, with intervals from the curvature of the likelihood.

A variance is treated as a multiple of a χ² variable, with the degrees of freedom that give it its
standard error (Satterthwaite, 1946). That is exact for the scale of a linear model. Any other
parameter gets a Wald interval in the coordinate of the search or, where the likelihood is too flat
for that, the range over which the likelihood ratio test would accept it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._design.principal_axes import covariances
from ssanova._fitting import repose
from ssanova._fitting.estimate import Estimate
from ssanova._fitting.pearson import fletcher_variance
from ssanova._likelihoods.families.ordinal import Ordinal, cuts_of
from ssanova._likelihoods.latent.likelihood import VARIANCE, Latent
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array
from ssanova._objectives.gaussian import GaussianObjective
from ssanova._objectives.information import Information
from ssanova._objectives.latent import LatentObjective
from ssanova._objectives.nuisance import Nuisance
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.parameters import Parameter
from ssanova._optimize.search import Search
from ssanova._spaces.table import RANDOM_CALLS

COLUMNS = ["estimate", "ci_lower", "ci_upper"]

_FLAT = 1.0  # the standard error, in a logarithm, past which a quadratic is no guide
# A scale whose variance is this many times that of a linear model's trades off against some term.
# Its profile is followed so far in the logarithm, and a limit that lies lower is zero.
_TRADED, _SCALE_REACH = 4.0, (-7.0, 25.0)
_FEWEST_DF = 0.25  # below which the data say nothing of a variance
_NO_CURVATURE = 1e-8  # stands in for that of a flat likelihood
_STEP = 1e-6  # of a forward difference in a coordinate of the search
_PERFECT = 1e-12  # what rounding leaves between a correlation and one
_REJECTED = 1e3  # a deviance far past any level of a test
_LIMIT_PRECISION = 1e-4  # of a profile limit, as a share of its range; each step may cost a fit
_PROFILE_TOLERANCE = 0.01  # the deviance to which each of those fits converges


def random_terms(design: Design) -> list[str]:
    """Return the labels of the random effects."""
    return [term.label for term in design.schema.formula.terms if "re" in term.kinds]


def _with_variances(design: Design) -> list[str]:
    """Return the labels of the terms with a meaningful variance, such as ``re()`` and ``gp()``."""
    return [term.label for term in design.schema.formula.terms if term.kinds & RANDOM_CALLS]


def _variance_weights(design: Design, term: str, data: Dataset | None) -> Array:
    """Return the variance of a random term for each unit of σ²θ_i, averaged over the rows.

    A numeric multiplier counts as one, so that a slope's variance is that of its coefficient.
    Without rows, the variance of a random curve is unknown.
    """
    weights = np.zeros(len(design.subspaces))
    for i, part in enumerate(design.subspaces):
        if part.term != term:
            continue
        variables = design.schema.variables
        pieces = tuple(
            (index, penalised)
            for index, penalised in part.pieces
            if not (variable := variables[design.marginals[index].keys[0]]).grouping
            and (design.marginals[index].space.decay or variable.is_factor)
        )
        if not pieces or data is None:
            weights[i] = np.nan if pieces else 1.0
            continue
        alone = replace(design, subspaces=(replace(part, pieces=pieces),))
        points = alone.prepare(data.summary.points, [0])
        (variances,) = alone.kernels(points, points, [0])
        weights[i] = np.average(variances, weights=data.summary.counts)
    return weights


def estimates_of(
    estimate: Estimate, scale_is_known: bool, data: Dataset | None
) -> dict[str, float]:
    """Return the estimates by name, for a fit whose random effects do not correlate."""
    design, theta = estimate.posterior.design, estimate.whole_posterior.theta
    values = {} if scale_is_known else {"scale": estimate.scale}
    for term in _with_variances(design):
        values[term] = estimate.scale * float(_variance_weights(design, term, data) @ theta)
    natural = {free.name: free.natural(free.value) for free in estimate.likelihood.parameters}
    return values | (estimate.family.constants if estimate.family.moves_mean else natural)


def without_intervals(
    estimate: Estimate, scale_is_known: bool, data: Dataset | None = None
) -> pd.DataFrame:
    """Return the estimates alone, which is all that a robust fit or an old file can give."""
    values = estimates_of(estimate, scale_is_known, data)
    return pd.DataFrame({"estimate": pd.Series(values, dtype=float)}).reindex(columns=COLUMNS)


def _chi_squared_limits(value: float, size: float, variance: float, alpha: float) -> list[float]:
    """Return the lower and upper limits for an estimate of a variance.

    The estimate is ``value``, and has the sampling variance ``variance``. It is taken to differ by
    a constant from a multiple of a χ² variable whose own estimate is ``size``. That variable then
    has 2 size² / variance degrees of freedom.
    """
    if not variance > 0:  # a constant response, or a term that others can stand in for
        return [value, value if value else np.inf]
    if (df := 2 * size * (size / variance)) < _FEWEST_DF:
        return [0.0, np.inf]
    ends = value + size * (df / special.chdtri(df, [alpha / 2, 1 - alpha / 2]) - 1)
    return [max(ends[0], 0.0), ends[1]]


def _accepted_limit(excess: Callable[[float], float], inside: float, outside: float) -> float:
    """Return where a function that is negative ``inside`` crosses zero, or else ``outside``."""
    from scipy.optimize import brentq

    # Where no fit exists the excess is infinite or NaN, which Brent's method cannot interpolate.
    finite = cache(lambda value: float(np.fmin(excess(value), _REJECTED)))
    if inside == outside or finite(outside) <= 0:
        return outside
    return float(brentq(finite, inside, outside, xtol=_LIMIT_PRECISION * abs(outside - inside)))


def _least_loss(objective: GaussianObjective, start: Array) -> float:
    """Return the minimum of an objective, or infinity where no fit exists."""
    try:
        return MultiStart(objective).run([start]).best.loss.value
    except np.linalg.LinAlgError:
        return np.inf


@dataclass(frozen=True)
class Hyperparameters:
    """The hyperparameters of an estimate, given its rows and its quadratic.

    ``search`` must have a likelihood as its criterion, and ``information`` is the curvature of
    that. ``with_eta`` is the data with the fit's linear predictor, for a family, and otherwise
    None. Each row of the table is an estimate with its lower and its upper limit.
    """

    estimate: Estimate
    search: Search
    data: Dataset
    with_eta: Dataset | None
    quadratic: Quadratic
    information: Information

    @cached_property
    def _reach(self) -> Array:
        """θ_i + c_i for each subspace, or zero where θ_i counts as known.

        The constant c_i is the one for which the estimate of the sum is near a multiple of a χ²
        variable. The logarithm of the sum is the coordinate in which θ_i is measured.
        """
        design, theta = self.estimate.posterior.design, self.estimate.posterior.theta
        random = np.isin([part.term for part in design.subspaces], _with_variances(design))
        unknown = np.isnan(self.search.fixed) & (random | (theta > 0))
        return np.where(unknown, np.maximum(self.information.reach, theta), 0.0)

    @cached_property
    def _covariance(self) -> Array:
        """The covariance of the coordinates of θ, the likelihood's parameters and any log scale."""
        return self.information.covariance(self._reach, _NO_CURVATURE)

    def _scale_row(self, alpha: float) -> list[float]:
        """Return the row of the scale, which for a family is Fletcher's estimate."""
        estimate = self.estimate
        if isinstance(likelihood := estimate.likelihood, Latent):
            nuisance = Nuisance(
                likelihood, estimate.scale, True, True, True, likelihood.least_scale
            )
            return self._parameter_row(len(likelihood.parameters), nuisance.parameters[-1], alpha)
        if self.with_eta is None:
            variance = self._covariance[-1, -1]
            if variance > max(_TRADED * 2 / (estimate.n - self.data.n_fixed), _FLAT**2 / 4):
                return self._profiled_scale(alpha)
        else:
            variance = fletcher_variance(
                self.with_eta, estimate.family, estimate.trace, estimate.scale
            )
        return [estimate.scale * x for x in (1.0, *_chi_squared_limits(1.0, 1.0, variance, alpha))]

    def _profiled_scale(self, alpha: float) -> list[float]:
        """Return the row of a Gaussian scale that some term could stand in for."""
        estimate, likelihood = self.estimate, self.estimate.likelihood.held()
        model, theta = repose.cheapest(estimate, self.quadratic), estimate.posterior.theta
        n = estimate.n - self.data.n_fixed * (self.search.method == "reml")

        def loss(change: float) -> float:
            scale, start = estimate.scale * np.exp(change), np.where(theta > 0, theta, np.nan)
            search = replace(self.search, scale=scale, tol=_PROFILE_TOLERANCE)
            objective = GaussianObjective(likelihood, model, search)
            first = objective.parameters.vector(start / np.exp(change))
            return float(_least_loss(objective, first) + n * change)

        ceiling = loss(0.0) + special.ndtri(alpha / 2) ** 2
        low, high = (_accepted_limit(lambda x: loss(x) - ceiling, 0, end) for end in _SCALE_REACH)
        return [
            estimate.scale * x for x in (1.0, np.exp(low) * (low > _SCALE_REACH[0]), np.exp(high))
        ]

    def _variance_row(self, term: str, alpha: float) -> list[float]:
        """Return the row of the variance of a random term that is correlated with no other."""
        theta = self.estimate.posterior.theta
        weights = _variance_weights(self.data.design, term, self.data)
        value, size = float(weights @ theta), float(weights @ np.maximum(self._reach, theta))
        return self._variance_limits(value, size, weights * self._reach, alpha)

    def _variance_limits(
        self, value: float, size: float, slopes: Array, alpha: float
    ) -> list[float]:
        """Return the row of a variance that is ``value`` times the scale.

        ``slopes`` are the derivatives of ``value`` in the coordinates of θ, for the delta method.
        ``size`` is as in `_chi_squared_limits`.
        """
        scale = self.estimate.scale
        slopes = np.pad(slopes, (0, len(self._covariance) - len(slopes)))
        if self.search.scale is None:
            slopes[-1] = value
        variance = float(slopes @ self._covariance @ slopes)
        return [scale * x for x in (value, *_chi_squared_limits(value, size, variance, alpha))]

    @cached_property
    def _among_subspaces(self) -> tuple[Array, Array]:
        """The covariance matrix of the subspaces' effects over σ², with its derivatives.

        Those are forward differences in each coordinate of θ and in each angle, (·, k, k).
        """
        design, x, k = self.data.design, self.estimate.x, len(self._reach)
        steps = _STEP * np.diag(np.append(self._reach, np.ones(len(x) - k)))
        fitted, *moved = (covariances(design, point[:k], point[k:]) for point in (x, *(x + steps)))
        return fitted, (np.array(moved) - fitted) / _STEP

    def _correlated_row(self, i: int, alpha: float) -> list[float]:
        """Return the row of the variance of subspace i, which is correlated with others."""
        value, slopes = (matrix[..., i, i] for matrix in self._among_subspaces)
        size = max(float(slopes[: len(self._reach)].sum()), float(value))
        return self._variance_limits(float(value), size, slopes, alpha)

    def _correlation_row(self, i: int, j: int, alpha: float) -> list[float]:
        """Return the row of the correlation of subspaces i and j, by a Wald interval in arctanh r.

        At a boundary the curvature says nothing, and the interval is the whole range.
        """
        (C, slopes), spread = self._among_subspaces, self._covariance
        if not C[i, i] * C[j, j] > 0:
            return [0.0, -1.0, 1.0]
        r = float(C[i, j] / np.sqrt(C[i, i]) / np.sqrt(C[j, j]))
        if abs(r) > 1 - _PERFECT:
            return [float(np.sign(r)), -1.0, 1.0]
        slope = (
            slopes[:, i, j] / np.sqrt(C[i, i] * C[j, j])
            - r * (slopes[:, i, i] / C[i, i] + slopes[:, j, j] / C[j, j]) / 2
        )
        se = np.sqrt(slope @ spread[: len(slope), : len(slope)] @ slope) / (1 - r**2)
        return [r, *np.tanh(np.arctanh(r) + special.ndtri([alpha / 2, 1 - alpha / 2]) * se)]

    def _parameter_row(self, index: int, parameter: Parameter, alpha: float) -> list[float]:
        """Return the row of one of the likelihood's own parameters, such as ρ or a dispersion.

        Its interval is Wald's or, where the likelihood is flat or at a bound, a profile interval.
        """
        place, z = len(self.estimate.x) + index, -special.ndtri(alpha / 2)
        se = np.sqrt(self._covariance[place, place])
        is_inside = parameter.lower < parameter.value < parameter.upper
        if se < _FLAT and is_inside:
            ends = [parameter.value - z * se, parameter.value + z * se]
        else:
            is_latent = isinstance(self.estimate.likelihood, Latent)
            loss = self._process_profile(index) if is_latent else self._profile(index)
            ceiling = loss(parameter.value) + z**2
            ends = [
                _accepted_limit(lambda value: loss(value) - ceiling, parameter.value, bound)
                for bound in (parameter.lower, parameter.upper)
            ]
        return [float(parameter.natural(value)) for value in (parameter.value, *ends)]

    def _cut_rows(self, family: Ordinal, alpha: float) -> dict[str, list[float]]:
        """Return Wald intervals for cut points, which are linear in the gaps between them."""
        of_gaps, cuts = np.s_[len(self.estimate.x) :], family.constants
        slopes = np.reshape([*map(cuts_of, np.diag(family.gaps))], (-1, len(cuts)))
        se = np.sqrt(np.einsum("ik,ij,jk->k", slopes, self._covariance[of_gaps, of_gaps], slopes))
        z = np.append(0, special.ndtri([alpha / 2, 1 - alpha / 2]))
        return {name: list(cuts[name] + z * size) for name, size in zip(cuts, se, strict=True)}

    def _profile(self, index: int) -> Callable[[float], float]:
        """Return the loss as a function of one of the likelihood's parameters.

        A correlation trades off against the smoothing, so that is chosen anew at each value. A
        family's parameters hardly move the mean, so the mean is held, and only the family's other
        parameters are fitted again.
        """
        estimate, likelihood = self.estimate, self.estimate.likelihood
        search = replace(self.search, tol=_PROFILE_TOLERANCE)
        trades = likelihood.parameters[index].block == "correlation"
        model = repose.cheapest(estimate, self.quadratic) if trades else None

        def loss(value: float) -> float:
            values = np.array([parameter.value for parameter in likelihood.parameters])
            values[index] = value
            held = likelihood.at(values).held()
            if model is None:
                assert self.with_eta is not None
                nuisance = Nuisance(likelihood.at(values), estimate.scale, True, False)
                return nuisance.profiled(self.with_eta, estimate.trace, index)
            objective = GaussianObjective(held, model.reweighted(held.quadratic(self.data)), search)
            return _least_loss(objective, search.start * np.nan)

        return loss

    def _process_profile(self, index: int) -> Callable[[float], float]:
        """Return the `_profile` beside a latent process, whose parameters trade off. θ is held."""
        estimate, theta = self.estimate, self.estimate.posterior.theta
        search = replace(self.search, fixed=theta, tol=_PROFILE_TOLERANCE)
        model = repose.cheapest(estimate, self.quadratic)
        whole = repose.objective_at(estimate, self.data, self.with_eta, model, search)
        assert isinstance(whole, LatentObjective)
        others = whole.parameters.others
        values, name = np.array([parameter.value for parameter in others]), others[index].name

        # Without a process, the data could not rule out any variance at ρ = 1.
        pinned = [name, *["rho"] * (name == VARIANCE and whole.likelihood_at(values).is_absent)]

        def loss(value: float) -> float:
            moved = whole.likelihood_at(np.where(np.arange(len(values)) == index, value, values))
            try:
                objective = LatentObjective(whole.pose, moved, search, pinned)
                start = objective.parameters.vector(theta)
                return MultiStart(objective).run([start]).best.loss.value
            except np.linalg.LinAlgError:
                return np.inf

        return loss

    def table(self, alpha: float) -> pd.DataFrame:
        """Return the estimates, and their intervals at the level 1 - ``alpha``."""
        rows = {} if self.search.scale else {"scale": self._scale_row(alpha)}
        design = self.data.design
        correlated = {i for group in design.correlated for i in group.subspaces}
        for term in _with_variances(design):
            of_term = [i for i, part in enumerate(design.subspaces) if part.term == term]
            if correlated.intersection(of_term):
                rows |= {design.subspaces[i].name: self._correlated_row(i, alpha) for i in of_term}
            elif np.isnan(self.search.fixed[of_term]).any():
                rows[term] = self._variance_row(term, alpha)
        for group in design.correlated:
            for i, j in combinations(group.subspaces, 2):
                name = f"corr({design.subspaces[i].name}, {design.subspaces[j].name})"
                rows[name] = self._correlation_row(i, j, alpha)
        if isinstance(family := self.estimate.family, Ordinal):
            rows |= self._cut_rows(family, alpha)
        else:
            for index, parameter in enumerate(self.estimate.likelihood.parameters):
                rows[parameter.name] = self._parameter_row(index, parameter, alpha)
        rows = dict(sorted(rows.items(), key=lambda row: row[0] != "scale"))
        return pd.DataFrame([*rows.values()], list(rows), COLUMNS, dtype=float)
