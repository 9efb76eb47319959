"""Plot the fit along one column for each group, and the difference between two groups."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ssanova._arguments import whole_number
from ssanova._data.dtypes import as_floats
from ssanova._data.labels import label, plain
from ssanova._data.profiles import held_values
from ssanova._data.schema import keys_of
from ssanova._design.design import Selection
from ssanova._inference import evaluation, functionals
from ssanova._inference.fitted import FittedModel
from ssanova._inference.grid import prediction_grid
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, listing
from ssanova._plots import canvas, marks
from ssanova._plots.dimensions import Dimension
from ssanova._plots.marks import Band, Trace
from ssanova._plots.sample import sample_of

_BELOW_LEGEND = 0.86  # of the height of the axes


@dataclass(frozen=True)
class GroupPlot:
    """The fit along the column ``x`` for values of the column ``by``, with the others held."""

    fitted: FittedModel
    x: str
    by: str | None
    at: Mapping[str, Any]
    exclude: functionals.Terms
    which: str
    band: Band
    n: int

    @classmethod
    def of(
        cls,
        fitted: FittedModel,
        x: str,
        by: str | None,
        at: Any,
        exclude: functionals.Terms,
        which: str,
        band: Band,
        n: int,
    ) -> "GroupPlot":
        """Check the caller's arguments, of which ``at`` may be a mapping or a row of the data."""
        n = whole_number("n", n, 2)
        return cls(
            fitted, x, by, held_values(at, fitted.profiles, [x, by]), exclude, which, band, n
        )

    def __post_init__(self) -> None:
        if several := [name for name in self._varied if not isinstance(name, str)]:
            raise SSANOVAError(f"x and by each take the name of one column, not {several[0]!r}.")
        if self.x == self.by or self.x in self.at or self.by in self.at:
            raise SSANOVAError(
                "x, by and the keys of at= must be different columns. Choose groups with levels=."
            )
        if several := [name for name, value in self.at.items() if self._is_several(name, value)]:
            raise SSANOVAError(f"at= takes one value for {several[0]!r}. To vary it, use by=.")
        choose("which", self.which, ["mean", "linear"])
        self._frame(self._varied, 1, self.at)  # for its errors on unknown columns

    def _is_several(self, column: str, value: Any) -> bool:
        """Whether a value lists several of a column's. A tuple that is a level is one."""
        profile = self.fitted.profiles.get(column)
        if (
            isinstance(value, tuple)
            and profile
            and label(plain(value)) in map(label, profile.levels)
        ):
            return False
        return pd.api.types.is_list_like(value)

    def _frame(self, varied: list[str], n: int, held: Mapping[str, Any]) -> pd.DataFrame:
        """Return a grid in which each held value is a single one, even if it is a tuple."""
        return prediction_grid(self.fitted, varied, n, {name: [v] for name, v in held.items()})

    @property
    def _varied(self) -> list[str]:
        return [self.x] if self.by is None else [self.x, self.by]

    @property
    def _excluded(self) -> list[str]:
        """The caller's terms, and random effects for which no group was chosen."""
        schema, chosen = self.fitted.design.schema, {*self._varied, *self.at}
        random = [
            term.label
            for term in schema.formula.terms
            for factor in term.factors
            if factor.kind == "re" and not chosen.issuperset(schema.columns(keys_of(factor)))
        ]
        return [*([self.exclude] if isinstance(self.exclude, str) else self.exclude or ()), *random]

    @property
    def _selection(self) -> Selection:
        return functionals.chosen(self.fitted.design, None, self._excluded)

    @property
    def _on_link(self) -> bool:
        return (
            self.which.lower() == "linear" and self.fitted.estimate.family.link.name != "identity"
        )

    @property
    def _response(self) -> str:
        name, link = canvas.unquoted(self.fitted.facts.response), self.fitted.estimate.family.link
        if self.fitted.facts.success is not None:
            name = f"P({name} = {self.fitted.facts.success})"
        return f"{link.label}({name})" if self._on_link else name

    def _grid(self, level: Any) -> pd.DataFrame:
        group = {} if self.by is None else {self.by: level}
        return self._frame([self.x], self.n, {**self.at, **group})

    def _name(self, column: str, value: Any) -> str:
        dimension = Dimension.of_column(self.fitted, column, None)
        if dimension.levels:
            return str(value)
        profile = dimension.profile
        return dimension.describe(as_floats(pd.Series([profile.read(value)]), profile.kind)[0])

    def _held(self) -> list[str]:
        """Say where the other columns that matter are held."""
        design, row = self.fitted.design, self._frame([self.x], 1, self.at)
        used = design.schema.columns(design.keys(self._selection))
        held = [name for name in used if name not in self._varied]
        return [f"{name} = {self._name(name, row[name].iloc[0])}" for name in held]

    def _levels(self, given: Any, by: Dimension) -> list[Any]:
        if given is None:
            return list(by.decode(by.few(marks.MOST_CURVES if by.levels else 3)))
        if not len(levels := list(given) if self._is_several(by.label, given) else [given]):
            raise SSANOVAError("levels= is empty. Name a level, or leave it out to plot them all.")
        return levels

    def curves(self, levels: Any, observations: bool, given: Any) -> Axes:
        fitted = self.fitted
        if self.by is None and levels is not None:
            raise SSANOVAError("levels= chooses among the values of by=. Give that column too.")
        if observations and self._on_link:
            raise SSANOVAError("observations=True does not support which='linear'. Use 'mean'.")
        sample = sample_of(fitted, "observations=True" if observations else None)
        along = Dimension.of_column(fitted, self.x, sample)
        by = None if self.by is None else Dimension.of_column(fitted, self.by, sample)
        chosen, found = self._levels(levels, by) if by else [None], []
        y = sample.rows.y if sample and observations else None
        for level in chosen:
            prediction = evaluation.get_prediction(
                fitted, self._grid(level), self._selection, self.which
            )
            name = self._name(by.label, level) if by else self._response
            limits = self.band.limits(prediction) if len(chosen) <= marks.MOST_GROUPS else None
            points = _observations(along, by, level, y)
            found.append(Trace(name, prediction.predicted_mean.to_numpy(), limits, points))

        (ax,) = canvas.axes_for(1, given)
        marks.traces(ax, along, along.grid(self.n), found, by.label if by else "")
        if y is None:
            marks.rug(ax, along)
        elif by and not by.levels and along.observed is not None:
            marks.scatter(ax, along.position(along.observed), y)
        canvas.label_values(ax, self._response)
        crowd = by and len(chosen) > marks.MOST_GROUPS and marks.crowd_phrase(by, len(chosen))
        canvas.subtitle(ax, crowd or "", *self._held())
        return ax

    def difference(self, levels: Any, given: Any) -> Axes:
        if self.by is None:
            raise SSANOVAError("A difference needs by=, the column that holds the groups.")
        fitted, sample = self.fitted, sample_of(self.fitted)
        by = Dimension.of_column(fitted, self.by, sample)
        known = list(by.levels)
        if not known and by.observed is not None and len(values := np.unique(by.observed)) == 2:
            known = list(by.decode(values))
        pair = known[::-1] if levels is None else levels
        if not self._is_several(self.by, pair) or len(pair) != 2:
            among = f" Its levels are {listing(known)}." if known else ""
            raise SSANOVAError(
                f"Pass levels=(a, b), the two values of {self.by!r} to compare as a - b.{among}"
            )
        a, b = map(self._grid, pair)
        change = evaluation.difference(fitted, a, b, self._selection, self.which)
        along = Dimension.of_column(fitted, self.x, sample)
        trace = Trace("", change.predicted_mean.to_numpy(), self.band.limits(change))

        (ax,) = canvas.axes_for(1, given)
        marks.traces(ax, along, along.grid(self.n), [trace])
        marks.rug(ax, along)
        canvas.zero_line(ax)
        if not along.levels:
            ranges = change.significant_ranges(self.x, self.band.alpha, self.band.simultaneous)
            _shade(ax, along, ranges, f"{self.band} band")
        canvas.label_values(ax, f"difference in {self._response}")
        first, second = (self._name(self.by, level) for level in pair)
        canvas.subtitle(ax, f"{self.by}: {first} − {second}", *self._held())
        return ax


def _observations(
    along: Dimension, by: Dimension | None, level: Any, y: Array | None
) -> tuple[Array, Array] | None:
    """Return the sampled observations of one group."""
    if y is None or along.observed is None:
        return None
    if by is None:
        return along.observed, y
    if by.observed is None or not by.levels:
        return None
    rows = np.array([label(known) == label(plain(level)) for known in by.levels])[by.observed]
    return along.observed[rows], y[rows]


def _shade(ax: Axes, along: Dimension, ranges: pd.DataFrame, band_name: str) -> None:
    """Shade the ranges, and name them and the band in a legend."""
    band = next(drawn for drawn in reversed(ax.collections) if drawn.get_gid() != "rug")
    ends = [along.position(as_floats(ranges[end], along.profile.kind)) for end in ("start", "end")]
    opacity = 0.25 if canvas.is_dark(ax) else 0.16
    style: dict[str, Any] = {"color": canvas.COLOURS[4], "alpha": opacity, "zorder": 0}
    spans = [ax.axvspan(a, b, ymax=_BELOW_LEGEND, **style) for a, b in zip(*ends, strict=True)]
    canvas.legend(ax, [band, *spans[:1]], [band_name, "band excludes zero"][: 1 + bool(spans)])
