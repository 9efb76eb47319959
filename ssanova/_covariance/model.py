"""The covariance model that users write."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._arguments import positive, whole_number
from ssanova._covariance.regressions import (
    Autoregression,
    KnownVariances,
    SmoothVariances,
    Surface,
    positive_squares,
)
from ssanova._covariance.results import CovarianceResults, Mean
from ssanova._covariance.visits import read_visits
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, warn
from ssanova._model.model import InnerModel

_MEAN_ROUNDS = 2  # the times that the mean is reweighted
# After this many rounds, each search starts from the last round's smoothing parameters, so as not
# to hop between local minima.
_FRESH_ROUNDS = 2


class CholeskyCovariance:
    """The covariance of repeated measures, by the estimator of Blake and Lee (2017).

    Each centred measurement is regressed on the same subject's earlier ones,
    ``y_j = Σ φ(t_j - t_k, (t_j + t_k) / 2) y_k + σ(t_j) ε_j``, with φ and log σ² smooth. Any φ
    gives a positive definite covariance. Times may be irregular, and may differ between subjects.

    Parameters
    ----------
    data : DataFrame
        One row for each visit, in any order. It is never changed.
    response, time, subject : str
        Names of columns. Times are numbers, dates or durations, and distinct within a subject.
    mean : {"smooth", "constant", "zero"}
        What is first taken from the response: a cubic spline in time, its average, or nothing.
        With covariates, pass the residuals of a model for the mean, and "zero".
    surface : {"tensor", "thin-plate"}
        φ as a tensor-product spline with a further term for the previous visit, or as the
        paper's thin plate.
    variances : float or callable, optional
        The innovation variance σ², or a function from times to it, if it is known.
    missing : {"drop", "raise"}
        What to do with rows that lack one of the three values.

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
    >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
    >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
    >>> result = model.fit()
    >>> matrix = result.covariance([0, 1.5, 4])
    """

    __module__ = "ssanova"

    def __init__(
        self,
        data: Any,
        *,
        response: str,
        time: str,
        subject: str,
        mean: str = "smooth",
        surface: str = "tensor",
        variances: float | Callable[[Any], Any] | None = None,
        missing: str = "drop",
    ) -> None:
        self._mean = choose("mean", mean, ["smooth", "constant", "zero"])
        self._surface = choose("surface", surface, ["tensor", "thin-plate"])
        if not (variances is None or callable(variances)):
            variances = positive("variances=, unless it is a function of time,", variances)
        self._variances, self._response = variances, response
        missing = choose("missing", missing, ["drop", "raise"])
        self._clock, self._visits, self._y = read_visits(data, response, time, subject, missing)
        self._schedule = self._visits.typical_schedule()
        remedy = "Split the study into periods."
        _limits.require(len(self._schedule), _limits.JOINT_POINTS, "Times in a schedule", remedy)

    def __repr__(self) -> str:
        subjects = np.sum(self._visits.before == 0)
        return f"<CholeskyCovariance: {len(self._y):,} visits of {subjects:,} subjects>"

    def fit(
        self, method: str = "reml", *, engine: str = "auto", tol: float = 0.01, maxiter: int = 30
    ) -> CovarianceResults:
        """Fit φ, alternating with the innovation variances unless they are known.

        Parameters
        ----------
        method : {"reml", "gml", "gcv", "ml", "ubre"}
            The criterion for φ's smoothing parameters. The mean and the variances use REML.
        engine : {"auto", "exact", "lowrank"}
            For φ, as in `SSANOVA.fit`.
        tol : float
            Stop when a round changes no log variance by more than this.
        maxiter : int
            The most rounds.

        Returns
        -------
        CovarianceResults

        Examples
        --------
        >>> import numpy as np
        >>> import ssanova
        >>> walks = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=1)
        >>> data = {"y": walks.ravel(), "week": [*range(5)] * 40, "pig": np.arange(200) // 5}
        >>> model = ssanova.CholeskyCovariance(data, response="y", time="week", subject="pig")
        >>> model.fit("gcv")
        <CovarianceResults: 200 visits, 5 typical times>
        """
        method = choose("method", method, ["reml", "gml", "gcv", "ml", "ubre"])
        tol, maxiter = positive("tol", tol), whole_number("maxiter", maxiter, 1)
        mean = self._fit_mean()
        centred = self._y - mean(self._visits.time)
        unit = float(np.sqrt(np.mean(centred**2)))
        y = centred / unit
        regression = Autoregression.of(self._visits, y, self._surface)
        known = self._variances is not None
        scale = 1.0 if method == "ubre" or (known and method != "gcv") else None
        options = {"method": method, "engine": engine, "scale": scale}

        variances: KnownVariances | SmoothVariances
        if self._variances is None:
            phi, variances, converged = self._alternate(regression, y, options, tol, maxiter)
        else:
            variances, converged = KnownVariances(self._variances, self._clock, unit), True
            phi = regression.fit(variances(self._visits)[self._visits.later], **options)
        surface = Surface(phi, regression.points["lag"].max())
        return CovarianceResults(
            self._clock, self._schedule, mean, surface, variances, unit, len(y),
            converged and phi.converged,
        )  # fmt: skip

    def _fit_mean(self) -> Mean:
        """Fit the mean, reweighting a spline by the inverse of a smooth variance.

        Without the weights, noisy times would bend the spline where the response is precise.
        """
        if self._mean != "smooth":
            return Mean(float(self._y.mean()) if self._mean == "constant" else 0.0)
        frame = pd.DataFrame({"y": self._y, "time": self._visits.time})
        fit = InnerModel("y ~ s(time)", frame).fit()
        self._require_noise(fit.resid.std() / self._y.std())
        for _ in range(_MEAN_ROUNDS):
            frame["square"] = positive_squares((fit.resid.to_numpy() / self._y.std()) ** 2)
            variances = InnerModel("square ~ s(time)", frame, family="gamma").fit().fittedvalues
            fit = InnerModel("y ~ s(time)", frame, weights=1 / variances).fit()
        return Mean(fit)

    def _require_noise(self, share: float) -> None:
        """Refuse residuals whose size, as a share of the response's, is no more than rounding."""
        if share < 1e-6:
            raise SSANOVAError(
                f"{self._response!r} is determined by time and the earlier visits, so its "
                "covariance is singular. Check that it is measured anew at each visit."
            )

    def _alternate(
        self, regression: Autoregression, y: Array, options: Any, tol: float, maxiter: int
    ) -> tuple[Any, SmoothVariances, bool]:
        """Fit φ given σ² and σ² given φ, in turn, until σ² settles."""
        visits, later = self._visits, self._visits.later
        current, starts = np.ones(len(y)), [None, None]
        for done in range(1, maxiter + 1):
            phi = regression.fit(current[later], start=starts[0], **options)
            squares = y**2
            squares[later] = phi.resid.to_numpy() ** 2 * len(later) / max(phi.df_resid, 1.0)
            self._require_noise(np.sqrt(squares[later].mean()))
            variances = SmoothVariances.fit(visits, squares, starts[1])
            previous, current = current, variances.result.fittedvalues.to_numpy()
            if np.abs(np.log(current / previous)).max() <= tol:
                return phi, variances, variances.result.converged
            if done >= _FRESH_ROUNDS:
                starts = [phi.smoothing, variances.result.smoothing]
        warn(
            f"The innovation variances did not converge (maxiter={maxiter}); this is the last "
            "round. Raise maxiter, or pass variances=."
        )
        return phi, variances, False
