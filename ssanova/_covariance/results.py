"""A fitted covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssanova._covariance.process import VisitProcess
from ssanova._covariance.regressions import Surface
from ssanova._covariance.visits import Clock, Visits
from ssanova._linalg import Array, cholesky, invert_cholesky, mirror
from ssanova._messages import SSANOVAError
from ssanova._results.results import SSANOVAResults


@dataclass(frozen=True)
class Mean:
    """A constant, or a fitted spline in time."""

    fit: float | SSANOVAResults

    def __call__(self, time: Array) -> Array:
        if isinstance(self.fit, SSANOVAResults):
            return self.fit.predict({"time": time}).to_numpy()
        return np.full(len(time), self.fit)


class CovarianceResults:
    """The result of `CholeskyCovariance.fit`.

    Each method takes distinct times, of the data's kind and in any order, and returns an array in
    that order. By default they are `times`.

    Attributes
    ----------
    nobs : int
        The number of visits used.
    converged : bool
        Whether the alternation, and the searches in its last round, met their tolerances.

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
    >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
    >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
    >>> result = model.fit()
    >>> matrix, axes = result.correlation(), result.plot()
    """

    __module__ = "ssanova"

    def __init__(
        self,
        clock: Clock,
        schedule: Array,
        mean: Mean,
        surface: Surface,
        variances: Callable[[Visits], Array],
        unit: float,
        nobs: int,
        converged: bool,
    ) -> None:
        self._clock, self._mean, self._surface = clock, mean, surface
        self._variances, self._unit = variances, unit
        self.nobs, self.converged = nobs, converged
        innovations = unit**2 * variances(Visits.of_one_subject(schedule))
        self._process = VisitProcess.of(schedule, surface.matrix(schedule), innovations)

    def __repr__(self) -> str:
        return f"<CovarianceResults: {self.nobs:,} visits, {len(self.times):,} typical times>"

    @property
    def times(self) -> pd.Index:
        """A typical subject's times: the data's own, if subjects share them and seldom skip one."""
        return pd.Index(self._clock.times(self._process.schedule), name=self._clock.name)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of φ."""
        return self._surface.result.df_model + 1

    def _positions(self, times: Any) -> Array:
        return self._process.schedule if times is None else self._clock.positions(times)

    def mean(self, times: Any = None) -> Array:
        """Return the mean that was taken from the response.

        Parameters
        ----------
        times : array_like, optional
            Distinct times of the data's kind, in any order. By default they are `times`.

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
        >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
        >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
        >>> model.fit().mean([0, 1.5, 4]).shape
        (3,)
        """
        return self._mean(self._positions(times))

    def covariance(self, times: Any = None) -> Array:
        """Return the positive definite covariance matrix.

        At `times` it is T⁻¹ D T⁻ᵀ, with T = I - `autoregression` and D the
        `innovation_variances`. Other times are filled in around those, so that an entry depends
        only on its own two times.

        Parameters
        ----------
        times : array_like, optional
            Distinct times of the data's kind, in any order. By default they are `times`.

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
        >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
        >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
        >>> model.fit().covariance([0, 1.5, 4]).shape
        (3, 3)
        """
        return self._process.covariance(self._positions(times))

    def correlation(self, times: Any = None) -> Array:
        """Return `covariance` scaled to a unit diagonal.

        Parameters
        ----------
        times : array_like, optional
            Distinct times of the data's kind, in any order. By default they are `times`.

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
        >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
        >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
        >>> first_with_each = model.fit().correlation()[0]
        """
        C = self.covariance(times)
        return C / np.outer(np.sqrt(C.diagonal()), np.sqrt(C.diagonal()))

    def precision(self, times: Any = None) -> Array:
        """Return the inverse of `covariance`.

        Parameters
        ----------
        times : array_like, optional
            Distinct times of the data's kind, in any order. By default they are `times`.

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
        >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
        >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
        >>> result = model.fit()
        >>> np.allclose(result.precision() @ result.covariance(), np.eye(5))
        True
        """
        try:
            return mirror(invert_cholesky(cholesky(self.covariance(times))))
        except np.linalg.LinAlgError:
            raise SSANOVAError(
                "times are too close to invert their covariance. Thin them."
            ) from None

    def autoregression(self, times: Any = None) -> Array:
        """Return φ for a subject seen at just these times, which should be as dense as the data's.

        Row j holds the coefficients that predict visit j from the visits earlier in time.

        Parameters
        ----------
        times : array_like, optional
            Distinct times of the data's kind, in any order. By default they are `times`.

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
        >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
        >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
        >>> phi = model.fit().autoregression()
        >>> on_previous_visit = np.diag(phi, -1)
        """
        time = self._positions(times)
        rank = np.argsort(np.argsort(time))
        return self._surface.matrix(np.sort(time))[np.ix_(rank, rank)]

    def innovation_variances(self, times: Any = None) -> Array:
        """Return the variances of the errors in predicting each visit from the earlier ones.

        Parameters
        ----------
        times : array_like, optional
            Distinct times of the data's kind, in any order. By default they are `times`.

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
        >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
        >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
        >>> model.fit().innovation_variances().shape
        (5,)
        """
        time = self._positions(times)
        variances = self._variances(Visits.of_one_subject(np.sort(time)))
        return self._unit**2 * variances[np.argsort(np.argsort(time))]

    def plot(self, which: Any = None, *, ax: Any = None) -> Any:
        """Plot the fit at `times`.

        Parameters
        ----------
        which : str or list of str, optional
            Of "autoregression", "variances", "correlation" and "covariance"; by default the first
            three.
        ax : Axes or sequence of Axes, optional
            One for each panel. By default they are those of a new figure.

        Returns
        -------
        ndarray of Axes
            Or the one Axes, if ``which`` is a string.

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
        >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
        >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
        >>> ax = model.fit().plot("correlation")
        """
        from ssanova._covariance.plots import Estimates, draw

        shown = Estimates(
            self.covariance(),
            self.correlation(),
            self.autoregression(),
            self.innovation_variances(),
        )
        return draw(shown, self._clock, self._process.schedule, which, ax)
