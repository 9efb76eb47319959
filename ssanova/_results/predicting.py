"""The methods of the results that evaluate the fit at data."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssanova._design.design import Selection
from ssanova._design.frames import is_dask
from ssanova._messages import choose, progress_bar
from ssanova._results import targets
from ssanova._results.attributes import Attributes
from ssanova._results.prediction import Prediction, Target, draw
from ssanova._results.profiles import Profile, make_grid, profiles_of
from ssanova._results.targets import Points, Terms
from ssanova._solvers.options import whole_number


class Predicting(Attributes):
    """The predictions of `SSANOVAResults`."""

    def _points(self, data: Any, selection: Selection) -> Points:
        if data is not None:
            return Points.of(self._design, data, selection)
        table = self._observed("data=None").in_memory("data=None")
        return Points(table.frame, table.rows.columns, np.ones(len(table.frame), dtype=bool))

    def _values(self, data: Any, terms: Terms, exclude: Terms, which: str) -> Target:
        selection = targets.chosen(self._design, terms, exclude)
        weights: Any = 1.0
        points = self._points(data, selection)
        if data is None and (rows := self._observed("data=None").data.rows).operator is None:
            weights = rows.weights
        with progress_bar():
            return targets.values_at(self._estimate, points, selection, which, weights)

    def predict(
        self, data: Any = None, *, terms: Terms = None, exclude: Terms = None, which: str = "mean"
    ) -> pd.Series:
        """Return the estimate at each row, on the data's index, with NaN at incomplete rows.

        A Dask frame gives a lazy Series.
        """
        if data is None and self._kept is not None and self._kept.lazy is not None:
            data = self._kept.lazy.usable_frame()
        if is_dask(data):
            from ssanova._results.lazy import predict_lazily

            selection = targets.chosen(self._design, terms, exclude)
            return predict_lazily(self._estimate, data, selection, which)
        target = self._values(data, terms, exclude, which)
        return pd.Series(target.spread(target.link.mean(target.estimate)), target.frame.index)

    def get_prediction(
        self, data: Any = None, *, terms: Terms = None, exclude: Terms = None, which: str = "mean"
    ) -> Prediction:
        """Return what `predict` does, with posterior standard errors and intervals."""
        return Prediction(self._values(data, terms, exclude, which), self.scale, self._df)

    def components(self, data: Any = None, *, by: str = "term") -> pd.DataFrame:
        """Return the parts of the linear predictor, which sum to it.

        Parameters
        ----------
        by : {"term", "subspace"}
            A column for the intercept and each term, or for each unpenalised and penalised part.
        """
        design, by_term = self._design, choose("by", by, ["term", "subspace"]) == "term"
        groups: dict[str, set[str]] = {}
        for part in sorted(design.parts, key=lambda part: design.terms.index(part.term)):
            groups.setdefault(part.term if by_term else part.name, set()).add(part.name)
        points = self._points(data, design.everything)
        values = np.full((len(points.frame), len(groups)), np.nan)
        with progress_bar():
            for column, names in zip(values.T, groups.values(), strict=True):
                column[points.complete] = targets.linear_values(
                    self._estimate, points.columns, frozenset(names)
                )
        return pd.DataFrame(values, points.frame.index, list(groups))

    def difference(
        self, a: Any, b: Any, *, terms: Terms = None, exclude: Terms = None, which: str = "mean"
    ) -> Prediction:
        """Return the estimate at each row of ``a`` less that at the same row of ``b``."""
        selection = targets.chosen(self._design, terms, exclude)
        first, second = self._points(a, selection), self._points(b, selection)
        target = targets.difference_of(self._estimate, first, second, selection, which)
        return Prediction(target, self.scale, self._df)

    def derivative(
        self,
        data: Any,
        wrt: str,
        *,
        terms: Terms = None,
        exclude: Terms = None,
        which: str = "mean",
    ) -> Prediction:
        """Return the slope in the column ``wrt`` at each row; per day if it holds dates."""
        selection = targets.chosen(self._design, terms, exclude)
        targets.require_differentiable(self._design, wrt)
        frame, profile = self._points(data, selection).frame, self._profiles[wrt]
        target = targets.slope_of(
            self._estimate, frame, wrt, profile.high - profile.low, selection, which
        )
        return Prediction(target, self.scale, self._df)

    def simulate(
        self,
        data: Any = None,
        size: int = 1000,
        *,
        seed: Any = None,
        terms: Terms = None,
        exclude: Terms = None,
        which: str = "mean",
    ) -> pd.DataFrame:
        """Return ``size`` joint draws of f from its posterior, a column for each.

        ``seed`` is anything that `numpy.random.default_rng` takes.
        """
        target = self._values(data, terms, exclude, which)
        return draw(target, self.scale, whole_number("size", size, 1), seed)

    @cached_property
    def _profiles(self) -> dict[str, Profile]:
        observed = self._observed("grid()")
        if observed.table is None:
            return observed.lazy.profiles()
        return profiles_of(observed.table.frame, self._design.schema)

    def grid(
        self, *columns: str, n: int = 100, at: Mapping[str, Any] | None = None, **values: Any
    ) -> pd.DataFrame:
        """Return a frame to predict at, with every combination of the values below.

        Parameters
        ----------
        *columns : str
            Each runs over ``n`` points across its range, or over all its levels. The first varies
            most slowly.
        at, **values
            A value or a list of them for other columns; ``at`` is for awkward names. Any column
            left is held at its mean or its first level.

        Examples
        --------
        >>> a, b = result.grid("time", group="A"), result.grid("time", group="B")
        >>> result.difference(a, b).significant_ranges("time")
        """
        return make_grid(self._profiles, columns, whole_number("n", n, 1), {**(at or {}), **values})
