"""The methods of the results that evaluate the fit at data."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data import profiles
from ssanova._data.frames import is_dask
from ssanova._data.profiles import Profile
from ssanova._design.design import Selection
from ssanova._inference import targets
from ssanova._inference.prediction import Prediction, Target, draw
from ssanova._inference.targets import Points, Terms
from ssanova._messages import choose, progress_bar
from ssanova._optimize.options import whole_number
from ssanova._results.attributes import Attributes


class Predicting(Attributes):
    """The predictions of `SSANOVAResults`."""

    def _points(self, data: Any, selection: Selection) -> Points:
        if data is not None:
            return Points.of(self._design, data, selection)
        table = self._observed("data=None").in_memory("data=None")
        return Points(table.frame, table.rows.columns, np.ones(len(table.frame), dtype=bool))

    def _values(
        self, data: Any, terms: Terms, exclude: Terms, which: str, weights: Any = None
    ) -> Target:
        selection = targets.chosen(self._design, terms, exclude)
        points = self._points(data, selection)
        if weights is not None:
            weights = targets.weights_at(points, weights)
        elif data is None and (rows := self._observed("data=None").data.rows).operator is None:
            weights = rows.weights
        else:
            weights = 1.0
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
        self,
        data: Any = None,
        *,
        terms: Terms = None,
        exclude: Terms = None,
        which: str = "mean",
        weights: Any = None,
    ) -> Prediction:
        """Return what `predict` does, with posterior standard errors and intervals.

        Parameters
        ----------
        weights : str, float or array_like, optional
            Those of the new observations that ``obs_ci_lower`` and ``obs_ci_upper`` are for. By
            default they are one, or with ``data=None`` those of the fit.
        """
        return Prediction(self._values(data, terms, exclude, which, weights), self.scale, self._df)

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
        """Return the estimate at each row of ``a`` less that at the same row of ``b``.

        A frame of one row is compared with every row of the other, whose index the result has.
        """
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
        targets.require_differentiable(self._design, wrt, selection)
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
        return profiles.profiles_of(observed.table.frame, self._design.schema)

    def grid(
        self, *columns: str | Sequence[str], n: int | None = None, at: Any = None, **values: Any
    ) -> pd.DataFrame:
        """Return a frame to predict at, with every combination of the values below.

        With no columns and no values, all the inputs vary, except offsets and random effects'
        groups. Otherwise any column left is held at its mean or its first level. A random effect
        is held at its first group, so predict with ``exclude="re(g)"`` for the population.

        Parameters
        ----------
        *columns : str or list of str
            Each runs across its range, or over all its levels. The first varies most slowly.
        n : int, optional
            The points across each range: 100, or if all inputs vary, as many of those as keep the
            grid to about 10,000 rows.
        at, **values
            A value or a list of them for other columns. ``at`` is a mapping, for awkward names, or
            one row of the data.

        Examples
        --------
        >>> a, b = result.grid("time", group="A"), result.grid("time", group="B")
        >>> result.difference(a, b).significant_ranges("time")
        """
        known, default = self._profiles, profiles.AXIS_POINTS
        varied: list[Any] = [
            name for c in columns for name in (c if pd.api.types.is_list_like(c) else [c])
        ]
        given = profiles.held_values(at, known, varied) | values
        if not varied and not given:
            varied = profiles.inputs_of(self._design.schema)
            default = profiles.points_per_axis([known[name] for name in varied])
        return profiles.make_grid(
            known, varied, whole_number("n", default if n is None else n, 1), given
        )
