"""The likelihood of responses that are independent given an AR(1) process u in their predictor.

The process is integrated out. Near η, what is left is the sum of squares of working rows whose
covariance is that of their noise plus that of the process.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._likelihoods.correlation import Correlation
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.latent.filter import Chain
from ssanova._likelihoods.latent.integral import Integral, Integrand
from ssanova._likelihoods.likelihood import Curvature, Quadratic
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter

VARIANCE = "AR1 variance"  # its row in hyperparams
DIFFERENCE = 0.03  # of a central difference in a parameter, which outweighs the integral's error

_BESIDE_ROUGH = 0.2  # the share of its variance with which a process starts beside a rough curve
_QUICK = 0.5  # a correlation of neighbours, low enough for a process to pass for noise
_WIDEST = 1e8  # the variance over its shift, far beyond any data
# The most variance in a logit or a logarithm. Binary responses that come in long runs have their
# maximum where both it and f are infinite.
_WIDEST_UNITLESS = 25.0
# The share of responses at an end of their range, past which Laplace's method is not to be trusted.
# For rare events its likelihood rises without end as the variance does.
_SPARSE = 0.5
# The scale of a half-normal prior on the standard deviation, for binary responses. Without it,
# one weak process in four runs to its limit.
_OF_BINARY = 2.0


@dataclass(frozen=True)
class Latent(Autoregressive):
    """A `Likelihood` of rows that carry their predecessors, and come in one block.

    The search moves log(variance + shift), in which no variance at all is an ordinary bound.

    Attributes
    ----------
    given : the likelihood given the process, which has the same family.
    variance : that of the process, in the units of η.
    shift : a variance that the data could hardly tell from none.
    scale, least_scale : the divisor of the deviance, and its bound if it is estimated.
    span : the steps that all the series cover together, which the process's memory cannot outlast.
        It would then be a second intercept, of any variance.
    is_laplace : whether Laplace's method serves, which is the quicker of the two in `integral.py`.
    guess : the `Integral.guess` of a likelihood, or at an η, that is near.
    """

    given: Independent = None  # type: ignore[assignment]
    variance: float = 1.0
    shift: float = 1.0
    scale: float = 1.0
    least_scale: float = 0.0
    span: float = np.inf
    estimates_variance: bool = True
    is_laplace: bool = True
    guess: Rows | None = field(default=None, compare=False, repr=False)

    couples_rows = True

    @classmethod
    def over(cls, errors: Autoregressive) -> Self:
        """Return the process that has the correlation of these errors, and is still to start."""
        return cls(**vars(errors), given=Independent(errors.family))

    @property
    def has_prior(self) -> bool:
        return self.given.has_prior

    @property
    def correlation(self) -> None:  # type: ignore[override]
        return None

    @property
    def is_quadratic(self) -> bool:
        return False

    # Its parameters

    @property
    def _least(self) -> float:
        """The coordinate that stands for no variance, with room below it for differences."""
        return float(np.log(self.shift)) + 1.1 * DIFFERENCE

    @property
    def _least_rate(self) -> float:
        return max(1 / self.span, super()._least_rate)

    @property
    def is_absent(self) -> bool:
        return not self._variance_at(np.log(self.variance + self.shift))

    def _variance_at(self, coordinate: float) -> float:
        return float(np.exp(coordinate) - self.shift) if coordinate > self._least + 1e-9 else 0.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        widest = _WIDEST * self.shift if self.family.link.has_units else _WIDEST_UNITLESS
        value, upper = np.log(np.add([self.variance, widest], self.shift))
        lower, natural = self._least, self._variance_at
        variance = Parameter(VARIANCE, "correlation", max(value, lower), lower, upper, natural)
        return *super().parameters, *[variance] * self.estimates_variance, *self.given.parameters

    def restart_values(self, flexibility: float) -> tuple[tuple[Array, bool], ...]:
        """Return values of ρ and the variance. A rough curve would leave the process little."""
        variances = np.log(self.shift + self.variance * np.array([_BESIDE_ROUGH, 1]))
        return tuple(
            (np.append(rho, variances[int(is_smooth)]), is_smooth)
            for rho, is_smooth in super().restart_values(flexibility)
        )

    def without_dispersion(self) -> Array | None:
        """Return values at which a quick process takes the place of a family's extra variance."""
        if not (self.estimates_rho and self.estimates_variance):
            return None
        _, variance, *others = self.parameters
        is_extra = [p.name for p in others] == [self.family.extra_variance]
        if not is_extra or others[0].value <= others[0].lower:
            return None
        quick = self._coordinate(Correlation(-np.log(_QUICK) / self.spacing.median))
        return np.array([quick, variance.value, others[0].lower])

    def at(self, values: Array) -> Self:
        ends = np.cumsum([self.estimates_rho, self.estimates_variance])
        rho, shifted, rest = np.split(values, ends)
        variance = float(np.exp(shifted[0]) - self.shift) if len(shifted) else self.variance
        given = self.given.at(rest) if len(rest) else self.given
        return replace(super().at(rho), variance=variance).beside(given)

    def beside(self, given: Independent) -> Self:
        """Return the same process beside another likelihood of the rows."""
        return replace(self, given=given, family=given.family)

    def restarted(self, variance: float) -> Self:
        """Return the process with this variance, and with any free ρ where a search begins."""
        start = Autoregressive.of(self.family, self.spacing, None).errors
        return replace(self, errors=start if self.estimates_rho else self.errors, variance=variance)

    @property
    def _is_concave(self) -> bool:
        return self.family.is_linear or self.family.link.name in self.family.concave_links

    def suited_to(self, y: Array) -> Self:
        """Choose Laplace's method if each row's log likelihood is concave, and near a quadratic."""
        is_sparse = np.isin(y, self.family.mean_range).mean() > _SPARSE
        return replace(self, is_laplace=self._is_concave and not is_sparse)

    def with_scale(self, scale: float) -> Self:
        return replace(self, scale=scale)

    def held(self) -> Self:
        return replace(super().held(), estimates_variance=False).beside(self.given.held())

    # Its value

    def integral(self, rows: Rows) -> Integral:
        """Integrate the process out at the rows' η."""
        assert rows.lag is not None
        chain = Chain.of(rows.lag, self.errors, self.variance / self.scale)
        integrand = Integrand(replace(rows, lag=None), self.given, chain, self.scale)
        return (integrand.by_laplace if self.is_laplace else integrand.by_propagation)(self.guess)

    def deviance(self, rows: Rows) -> float:
        return self.integral(rows).deviance if np.isfinite(rows.eta).all() else np.inf

    @property
    def _is_binary(self) -> bool:
        """Whether most responses are zero or one. A process without memory then only rescales f."""
        return self.family.has_trials and not self.is_laplace

    @property
    def log_stretch(self) -> float:
        """Twice the logarithm of the factor by which the process rescales f for binary responses.

        REML's flat prior would reward that factor in each column.
        """
        if not self._is_binary:
            return 0.0
        slope = self.family.link.slope(self.family.link.of(np.array(0.5)))
        return float(np.log1p(2 * np.pi * slope**2 * self.variance))

    def log_determinant(self, data: Dataset) -> float:
        return 0.0

    def quadratic(self, data: Dataset, kind: Curvature = Curvature.EXPECTED) -> Quadratic:
        return self.quadratic_of(data, self.integral(data.rows))

    def quadratic_of(self, data: Dataset, found: Integral) -> Quadratic:
        """Return the quadratic, given the integral at the rows' η.

        Unless the rows are concave, it has their expected information. An outlier has a score and
        no curvature, and would promise a vast gain to a curve that went through it.
        """
        if not self._is_concave:
            at = data.rows.at(found.working.eta + found.filter.found.mean)
            found = found.with_weights(self.given.working(at).weights)
        rest = (found.deviance - found.squares) / self.scale
        rest += self.given.normaliser(data.rows, self.scale)
        rest += self._is_binary * self.variance / _OF_BINARY**2
        if (sample := data.summary.sample) is not data.source:
            data = replace(data, summary=replace(data.summary, sample=self.given.working(sample)))
        return Quadratic(data.with_rows(found.working), filter=found.filter, rest=rest)
