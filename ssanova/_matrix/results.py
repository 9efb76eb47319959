"""What the functions of `ssanova.matrix` return."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssanova._linalg import Array
from ssanova._matrix.decomposition import Decomposition
from ssanova._matrix.forms import Form, ResponseFit
from ssanova._matrix.inputs import Observations, dense
from ssanova._messages import SSANOVAError
from ssanova._optimize.options import to_theta
from ssanova._optimize.search import Search

_CURVE_POINTS = 200


@dataclass(frozen=True)
class Solved:
    """A design with the fit of each response."""

    observations: Observations
    form: Form
    search: Search
    fits: list[ResponseFit]


class MatrixResults:
    """A fit to matrices. If y had columns, each array and number gains a last axis for them.

    Rows of weight zero are left out of everything.
    """

    def __init__(self, solved: Solved) -> None:
        self._solved, self._fits, self._rows = solved, solved.fits, solved.observations

    def __repr__(self) -> str:
        method, many = self._solved.search.method.upper(), self._rows.many
        outcome = f"{len(self._fits):,} responses" if many else f"score {self.score:.6g}"
        return f"<{type(self).__name__}: {self.nobs:,} observations, {method}, {outcome}>"

    def _each(self, values: Iterable[Any]) -> Any:
        """Stack a value for each response on a last axis, or return the one value alone."""
        stacked = np.stack(list(values), axis=-1)
        if self._rows.many:
            return stacked
        return stacked.item() if stacked.ndim == 1 else stacked[..., 0]

    def _frames(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """Join a frame for each response under an outer index, or return the one frame alone."""
        if self._rows.many:
            return pd.concat(dict(enumerate(frames)), names=["response", None])
        return frames[0]

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._rows.n

    @property
    def params(self) -> Array:
        """The coefficients of the unpenalised columns."""
        return self._each(fit.d for fit in self._fits)

    @property
    def score(self) -> Any:
        """The value of the criterion at the chosen smoothing parameters."""
        return self._each(fit.scores[-1] for fit in self._fits)

    @property
    def scale(self) -> Any:
        """The error variance at unit weight."""
        return self._each(fit.scale for fit in self._fits)

    @property
    def smoothing(self) -> Any:
        """Each λ_i of RSS / n + Σ λ_i ‖f_i‖². It is infinite where f_i is dropped."""
        return self._each(to_theta(fit.theta, self.nobs) for fit in self._fits)

    @property
    def edf(self) -> Any:
        """The effective degrees of freedom of each penalised part."""
        return self._each(fit.edf for fit in self._fits)

    @property
    def df_resid(self) -> Any:
        """n - tr A."""
        return self._each(self.nobs - len(fit.d) - fit.edf.sum() for fit in self._fits)

    @property
    def converged(self) -> bool:
        """Whether the search met its tolerance, for every response."""
        return all(fit.converged for fit in self._fits)

    @property
    def resid(self) -> Array:
        """y less `fittedvalues`."""
        return self._each(fit.resid / self._rows.root for fit in self._fits)

    @property
    def fittedvalues(self) -> Array:
        """Ay, for the hat matrix A."""
        return self._each(self._rows.y.T) - self.resid

    @cached_property
    def _leverages(self) -> list[Array]:
        return [np.clip(self._solved.form.leverage(fit.theta), 0, 1) for fit in self._fits]

    @property
    def hat_diag(self) -> Array:
        """The diagonal of the hat matrix."""
        return self._each(self._leverages)

    @property
    def history(self) -> pd.DataFrame:
        """The ``iteration``, ``score`` and each λ_i, from the start values to the optimum."""

        def steps(fit: ResponseFit) -> pd.DataFrame:
            smoothing = dict(enumerate(to_theta(fit.thetas, self.nobs).T))
            iteration = np.arange(len(fit.scores))
            return pd.DataFrame({"iteration": iteration, "score": fit.scores} | smoothing)

        return self._frames([steps(fit) for fit in self._fits])

    def curve(self, smoothing: Any = None, *, truth: Any = None) -> pd.DataFrame:
        """Return the criterion as a function of the one smoothing parameter.

        Parameters
        ----------
        smoothing : array_like, optional
            The λ, of which 0 and ``inf`` give limits. By default those two, and 200 between them
            that cover the range in which the fit changes.
        truth : array_like, optional
            The mean of y, as in a simulation: one vector, or a column for each response.

        Returns
        -------
        DataFrame
            ``smoothing``, ``score``, ``trace`` (tr A) and, given the truth, ``error``: the
            weighted mean of (truth - fit)². With many responses, ``.loc[j]`` is that of column j.

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(50, 8))
        >>> result = ssanova.matrix.fit_ridge(rng.normal(X.sum(axis=1)), X, "gcv")
        >>> result.curve([0, np.inf]).trace.tolist()
        [8.0, 0.0]
        """
        form, rows = self._solved.form, self._rows
        if not isinstance(form, Decomposition):
            raise SSANOVAError(
                f"curve() needs one smoothing parameter, and this fit has "
                f"{len(self._fits[0].theta)}. See history, or fit a weighted sum of the matrices."
            )
        responses = (rows.y * rows.root[:, None]).T
        spectra = [form.spectrum(y, self._solved.search) for y in responses]
        if smoothing is None:
            lowest, highest = spectra[0].span(100.0)
            chosen = [fit.theta[0] for fit in self._fits if fit.theta[0] > 0]
            inner = np.geomspace(max([highest, *chosen]), min([lowest, *chosen]), _CURVE_POINTS)
            smoothing = np.r_[0, to_theta(inner, rows.n), np.inf]
        smoothing = _smoothing_values(smoothing)
        theta = to_theta(smoothing, rows.n)
        shares = spectra[0].shares(theta)
        trace = len(self._fits[0].d) + shares.sum(axis=1)
        frames = [
            pd.DataFrame({"smoothing": smoothing, "score": spectrum.score(theta), "trace": trace})
            for spectrum in spectra
        ]
        if truth is not None:
            for frame, y, mean in zip(frames, responses, self._truths(truth), strict=True):
                frame["error"] = form.true_error(y, mean, shares)
        return self._frames(frames)

    def _truths(self, truth: Any) -> Array:
        """Return the true means at unit weight, with a row for each response."""
        truths = dense(self._rows.design(truth, "truth="))
        if truths.shape[1] not in (1, len(self._fits)):
            raise SSANOVAError(
                f"truth= has {truths.shape[1]} columns for {len(self._fits)} responses. Give one "
                "for each, or one for all."
            )
        return np.broadcast_to(truths, self._rows.y.shape).T


def _smoothing_values(given: Any) -> Array:
    """Check the λ that were given to ``curve()``, and return them as a vector."""
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.all(values >= 0):
        raise SSANOVAError("curve() takes a vector of smoothing parameters, from 0 to inf.")
    return np.abs(values)  # 1 / -0.0 would be -inf


class KernelResults(MatrixResults):
    """The result of `fit_kernels`: f = S @ params + Σ Q_i @ coefficients[i].

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 8))
    >>> y = rng.normal(X.sum(axis=1))
    >>> result = ssanova.matrix.fit_kernels(y, np.ones(50), [X @ X.T])
    >>> c = result.coefficients
    """

    __module__ = "ssanova.matrix"

    @property
    def coefficients(self) -> Array:
        """(k, n): row i holds θ_i c, the coefficients of the columns of Q_i."""
        root = self._rows.root
        return self._each(np.outer(fit.theta, root * fit.coefficients) for fit in self._fits)


class VarianceResults(MatrixResults):
    """The result of `fit_variance_components`: f = X @ params + Σ B_i @ random_effects[i].

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 8))
    >>> y = rng.normal(X.sum(axis=1))
    >>> result = ssanova.matrix.fit_variance_components(y, np.ones(50), [X])
    >>> variances = result.variances
    """

    __module__ = "ssanova.matrix"

    def __init__(self, solved: Solved, effects: list[list[Array]]) -> None:
        super().__init__(solved)
        self._effects = effects

    @property
    def variances(self) -> Array:
        """The variance of the effects of each B_i. That of the errors is `scale`."""
        return self._each(fit.scale * fit.theta for fit in self._fits)

    @property
    def random_effects(self) -> list[Array]:
        """The best linear unbiased predictions of the effects of each B_i."""
        return [self._each(effects) for effects in zip(*self._effects, strict=True)]


class PenalizedResults(MatrixResults):
    """The result of `fit_ridge` or `fit_penalized`: f = X @ params.

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 8))
    >>> y = rng.normal(X.sum(axis=1))
    >>> D = np.diff(np.eye(8), axis=0)
    >>> result = ssanova.matrix.fit_penalized(y, X, D.T @ D)
    >>> free = result.nullity
    """

    __module__ = "ssanova.matrix"

    def __init__(self, solved: Solved, params: list[Array], discarded: float) -> None:
        super().__init__(solved)
        self._params, self._discarded = params, discarded

    @property
    def params(self) -> Array:
        """The coefficients of the columns of X, after the intercept if one was asked for."""
        return self._each(self._params)

    @property
    def smoothing(self) -> Any:
        """λ of RSS / n + λ β'Pβ. It is infinite if only the unpenalised part is fitted."""
        return self._each(to_theta(fit.theta, self.nobs)[0] for fit in self._fits)

    @property
    def edf(self) -> Any:
        """The effective degrees of freedom, tr A."""
        return self.nobs - self.df_resid

    @property
    def nullity(self) -> int:
        """The number of directions in which the coefficients are unpenalised."""
        return len(self._fits[0].d)

    @property
    def truncation_ratio(self) -> Any:
        """nλ / (nλ + ‖what truncation discarded‖²). Above 0.999 the truncation is negligible."""
        return self._each(1 / (1 + fit.theta[0] * self._discarded) for fit in self._fits)
