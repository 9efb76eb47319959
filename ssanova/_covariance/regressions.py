"""The two regressions of y_j = Σ_{k<j} φ(t_j, t_k) y_k + σ(t_j) ε_j (Blake and Lee, eq. 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova._covariance.visits import Clock, Visits
from ssanova._linalg import Array, qr_triangle
from ssanova._messages import SSANOVAError
from ssanova._model.model import InnerModel
from ssanova._results.results import SSANOVAResults

_UNEVEN = 0.1  # the standard deviation of log gaps from which their length is modelled


def positive_squares(squares: Array) -> Array:
    """Raise any squared residual of zero to a tiny number, as the gamma family requires."""
    return np.maximum(squares, 1e-10 * np.median(squares[squares > 0]))


def _formula(terms: dict[str, list[Array]], rows: int) -> str:
    """Return a sum of the ``terms`` that the data can estimate.

    ``terms`` maps each term, in order, to its unpenalised columns. A term is left out if those are
    collinear with the ones before, as happens with only two or three distinct times. The sum ends
    before the columns would outnumber half the rows.
    """
    chosen, S = ["1"], terms["1"]
    for term, columns in list(terms.items())[1:]:
        wider = np.column_stack([*S, *columns])
        if 2 * wider.shape[1] > rows:
            break
        if np.all(np.abs(qr_triangle(wider).diagonal()) > 1e-5 * np.linalg.norm(wider, axis=0)):
            chosen, S = [*chosen, term], [*S, *columns]
    return " + ".join(chosen)


def _is_uneven(visits: Visits) -> bool:
    """Whether the gaps between visits vary enough for their length to be modelled."""
    return bool(np.log(visits.gaps).std() > _UNEVEN)


def _points(visits: Visits, pairs: Any) -> pd.DataFrame:
    """Return the inputs of φ for some of the pairs of visits."""
    j, k = (index[pairs] for index in visits.pairs)
    lag, midpoint = visits.time[j] - visits.time[k], (visits.time[j] + visits.time[k]) / 2
    return pd.DataFrame(
        {"lag": lag, "root_lag": np.sqrt(lag), "midpoint": midpoint, "previous": 1.0 * (j == k + 1)}
    )


@dataclass(frozen=True)
class Autoregression:
    """The regression of each later visit on those before it, as y = W φ(points) + ε."""

    formula: str
    points: pd.DataFrame
    W: Any
    y: Array

    @classmethod
    def of(cls, visits: Visits, y: Array, surface: str) -> "Autoregression":
        """Set up the regression, with a point for each distinct pair of times.

        The row of W for visit j holds each earlier response y_k in the column of the pair (j, k).
        """
        j, k = visits.pairs
        rank = np.unique(visits.time, return_inverse=True)[1]
        key = 2 * (rank[j] * len(rank) + rank[k]) + (j == k + 1)
        _, distinct, column = np.unique(key, return_index=True, return_inverse=True)
        points = _points(visits, distinct)
        W = scipy.sparse.csr_array((y[k], (j, column)), shape=(len(y), len(points)))[visits.later]

        lag, root, midpoint, previous = points.to_numpy().T
        terms = {"1": [np.ones(len(points))]}
        if surface == "thin-plate":
            terms["tp(lag, midpoint)"] = [lag, midpoint]
        else:
            # φ falls fastest at short lags, and the previous visit screens off the others however
            # long ago it was, which no function of the two times alone can say.
            terms |= {"s(root_lag)": [root], "s(midpoint)": [midpoint]}
            terms |= {"s(root_lag, midpoint)": [root * midpoint], "previous": [previous]}
            if _is_uneven(visits):
                terms["s(root_lag):previous"] = [root * previous]
        seen = {term: [W @ x for x in columns] for term, columns in terms.items()}
        return cls("~ " + _formula(seen, W.shape[0]), points, W, y[visits.later])

    def fit(self, variances: Array, **options: Any) -> SSANOVAResults:
        """Fit φ, given the innovation variance of each later visit."""
        model = InnerModel(
            self.formula, self.points, response=self.y, operator=self.W, weights=1 / variances
        )
        return model.fit(**options)


@dataclass(frozen=True)
class Surface:
    """A fitted φ. It is zero at lags beyond the longest that any subject had."""

    result: SSANOVAResults
    longest_lag: float

    def matrix(self, time: Array) -> Array:
        """Return the strictly lower triangular φ(t_j, t_k), for a subject with these times."""
        visits, phi = Visits.of_one_subject(time), np.zeros((len(time), len(time)))
        j, k = visits.pairs
        near = time[j] - time[k] <= self.longest_lag * (1 + 1e-9)
        phi[j[near], k[near]] = self.result.predict(_points(visits, near))
        return phi


@dataclass(frozen=True)
class SmoothVariances:
    """log σ² as a spline in time, from a gamma regression of the squared innovations.

    A first visit has nothing to be predicted from, and one after a long gap has little, so each
    has its own coefficient. ``gaps`` is the range of the gaps in the data.
    """

    result: SSANOVAResults
    gaps: tuple[float, float]

    @staticmethod
    def _frame(visits: Visits, gaps: tuple[float, float]) -> pd.DataFrame:
        """Return the inputs at each visit, with times and gaps clipped to those of the data."""
        log_gap = np.zeros(len(visits.time))
        log_gap[visits.later] = np.log(np.clip(visits.gaps, *gaps) / gaps[1])
        first = 1.0 * (visits.before == 0)
        return pd.DataFrame({"time": visits.time.clip(0, 1), "first": first, "log_gap": log_gap})

    @classmethod
    def fit(cls, visits: Visits, squares: Array, start: Any) -> "SmoothVariances":
        """Fit to each visit's squared innovation, from the smoothing parameters ``start``."""
        gaps = visits.gaps.min(), visits.gaps.max()
        frame = cls._frame(visits, gaps)
        terms = {"1": [np.ones(len(frame))], "first": [frame["first"]], "s(time)": [frame["time"]]}
        if _is_uneven(visits):
            terms["log_gap"] = [frame["log_gap"]]
        frame["square"] = positive_squares(squares)
        model = InnerModel("square ~ " + _formula(terms, len(frame)), frame, family="gamma")
        return cls(model.fit(start=start), gaps)

    def __call__(self, visits: Visits) -> Array:
        return self.result.predict(self._frame(visits, self.gaps)).to_numpy()


@dataclass(frozen=True)
class KnownVariances:
    """The caller's σ², a number or a function of time, in units of ``unit``²."""

    given: float | Callable[[Any], Any]
    clock: Clock
    unit: float

    def __call__(self, visits: Visits) -> Array:
        values = self.given(self.clock.times(visits.time)) if callable(self.given) else self.given
        try:
            values = np.broadcast_to(np.asarray(values, dtype=float), visits.time.shape)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if not np.all((values > 0) & np.isfinite(values)):
            raise SSANOVAError("variances= must return one positive number for each time.")
        return values / self.unit**2
