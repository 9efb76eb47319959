"""Give each row its predecessor in time, so that it can be decorrelated wherever it goes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssanova._data.rows import Lag, Rows, pick, take
from ssanova._data.series.ar1 import AR1
from ssanova._data.series.spacing import GapCounts, Spacing
from ssanova._data.tables import labels
from ssanova._data.tables.dtypes import as_dates, as_floats, kind_of
from ssanova._data.tables.frames import describe_row, incomplete, missing_in
from ssanova._data.variables.operands import Operand
from ssanova._linalg import EPS, Array
from ssanova._messages import SSANOVAError, listing

_TIED = 1e-8  # of the median gap; errors that are closer would have to be equal, to rounding


@dataclass(frozen=True)
class Neighbours:
    """The position of each row's predecessor, and the time since it.

    The first row of a group is its own predecessor, at an infinite gap. ``rounding`` is the error
    that the size and the type of the times give a gap.
    """

    previous: Array
    gaps: Array
    rounding: float

    @property
    def counts(self) -> GapCounts:
        return GapCounts.of(self.gaps[np.isfinite(self.gaps) & (self.gaps > 0)], self.rounding)


@dataclass(frozen=True)
class Series:
    """How to read the series of ``errors=AR1(...)``. The ``spacing`` is learned from the rows."""

    errors: AR1
    spacing: Spacing | None = None
    in_days: bool = False  # whether the times are dates or durations
    is_latent: bool = False  # whether the errors lie beneath the noise, so that times may tie

    @classmethod
    def of(cls, errors: object) -> "Series | None":
        """Check the argument ``errors``."""
        if errors is not None and not isinstance(errors, AR1):
            raise SSANOVAError(f"errors= must be an ssanova.AR1, such as AR1('t'), not {errors!r}.")
        return None if errors is None else cls(errors)

    @property
    def groups(self) -> list[str]:
        return list(self.errors._groups)

    @property
    def columns(self) -> list[str]:
        return [self.errors.time, *self.groups]

    def require_times(self, frame: pd.DataFrame, weights: str | None) -> None:
        """Refuse rows that have all that the model needs except their time."""
        name = self.errors.time
        if (absent := missing_in(frame[name])).any():
            rest = frame[absent].drop(columns=name)
            rest = rest[~incomplete(rest)]
            if count := np.sum(rest[weights] != 0) if weights in rest else len(rest):
                raise SSANOVAError(
                    f"The time {name!r} is missing in {count:,} rows, so errors=AR1() cannot place "
                    "them in their series. Fill it in, or drop those rows."
                )

    def _times(self, frame: pd.DataFrame) -> tuple[Array, float]:
        """Return the times from any origin, and the rounding error of a gap between them."""
        name = self.errors.time
        kind = kind_of(frame[name])
        if kind == "text":
            labels.refuse_text(frame[name].unique(), f"AR1's time {name!r}")
        if kind in ("text", "levels"):
            raise SSANOVAError(
                f"AR1's time {name!r} must hold numbers or dates, but has levels such as "
                f"{listing(frame[name].unique()[:3])}. Convert it."
            )
        if kind == "number" and self.errors._step_is_duration:
            raise SSANOVAError(f"AR1's time {name!r} holds numbers, so step= must be a number.")
        column = as_dates(frame[name]) if kind == "date" else frame[name]
        if kind == "date":  # exact types lose no digits to their origin, if it goes first
            column, kind = column - column.min(), "duration"
        elif column.dtype.kind in "iu" and column.min() > 2**32:
            column = column - column.min()
        times = as_floats(column, kind)
        if not np.isfinite(times).all():
            raise SSANOVAError(f"AR1's time {name!r} has infinite values. Drop those rows.")
        single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8
        return times, 2 * float(np.finfo(np.float32).eps if single else EPS) * np.abs(times).max()

    def _group_codes(self, frame: pd.DataFrame) -> Array:
        """Number the combinations of the columns in ``by=``, and return each row's number."""
        codes = np.zeros(len(frame), dtype=np.int64)
        for name in self.groups:
            column_codes, levels = pd.factorize(frame[name])
            codes = pd.factorize(codes * len(levels) + column_codes)[0]
        return codes

    def neighbours(self, frame: pd.DataFrame) -> Neighbours:
        """Find the predecessor of each usable row."""
        times, rounding = self._times(frame)
        groups = self._group_codes(frame)
        order = np.lexsort([times, groups])
        later, earlier = order[1:], order[:-1]
        together = groups[later] == groups[earlier]
        later, earlier = later[together], earlier[together]
        previous, gaps = np.arange(len(frame)), np.full(len(frame), np.inf)
        previous[later], gaps[later] = earlier, times[later] - times[earlier]
        apart = gaps[later][gaps[later] > rounding]
        tied = np.flatnonzero(gaps <= (_TIED * np.median(apart) if len(apart) else rounding))
        if len(tied) and not self.is_latent:
            raise self._tie(frame.iloc[tied])
        gaps[tied] = 0
        return Neighbours(previous, gaps, rounding)

    def _tie(self, rows: pd.DataFrame) -> SSANOVAError:
        """Return the error for rows that have the same time and group as another."""
        where = describe_row(rows, 0, self.columns)
        return SSANOVAError(
            f"errors=AR1() needs one row at each time in a group, but {len(rows):,} rows have the "
            f"same time as another, such as those with {where}. Name every column that tells the "
            "series apart in by=. For repeated measurements of one series, pass nugget=True."
        )

    def learn(self, gaps: GapCounts, frame: pd.DataFrame) -> "Series":
        """Return the series with the spacing of these gaps, given some of its rows."""
        spacing = Spacing.of(gaps, self.errors._step)
        if (self.errors.rho or 0) < 0 and not spacing.is_whole:
            raise SSANOVAError(
                f"A negative rho needs gaps that are whole steps, and some of those of "
                f"{self.errors.time!r} are not multiples of {spacing.step:g}. Give a step= that "
                "divides them all."
            )
        return replace(self, spacing=spacing, in_days=kind_of(frame[self.errors.time]) != "number")

    def describe(self) -> str:
        """Say in words what ρ is the correlation of."""
        assert self.spacing is not None
        step = self.spacing.step
        apart = f"{step:g} day{'s' * (f'{step:g}' != '1')}" if self.in_days else f"{step:g}"
        within = f", within each {' and '.join(self.groups)}" if self.groups else ""
        given = "" if self.errors.rho is None else ", as given"
        return f"rho is their correlation {apart} apart in {self.errors.time}{within}{given}"

    def _among(self, last: pd.DataFrame, frame: pd.DataFrame) -> Array:
        """Return the place of each row's series among the ``last`` rows, or -1 if it is new."""
        known, wanted = [np.zeros(len(last))], [np.zeros(len(frame))]
        for name in self.groups:
            given, levels = labels.factorize(last[name], name)
            codes, found = labels.factorize(frame[name], name)
            matched = [-1 if code is None else code for code in labels.match(found, levels)]
            known.append(given)
            wanted.append(np.array(matched)[codes])
        return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(wanted))

    def since(self, last: pd.DataFrame, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Place some complete rows after the ``last`` row of each series.

        Return the place of that row, and the steps since it, which in a new series are infinite.
        """
        assert self.spacing is not None
        name, places = self.errors.time, self._among(last, frame)
        time = Operand.of(last[name])
        ends = as_floats(time.require(last[name], f"AR1's time {name!r}"), time.kind)
        later = as_floats(time.require(frame[name], f"AR1's time {name!r}"), time.kind)
        gaps = np.where(places < 0, np.inf, later - ends[places])
        if (early := np.flatnonzero(gaps <= _TIED * self.spacing.step)).size:
            where = describe_row(frame, early[0], self.columns)
            end = last[name].iloc[places[early[0]]]
            raise SSANOVAError(
                f"forecast() needs times after the last of their series, but {len(early):,} rows "
                f"are not, such as that with {where}, whose series ends at {end}. For earlier "
                "times, use get_prediction()."
            )
        return places, gaps / self.spacing.step

    def lagged(self, rows: Rows, neighbours: Neighbours) -> Rows:
        """Attach each row's predecessor to it."""
        assert self.spacing is not None
        return with_lag(rows, neighbours.previous, self.spacing.steps(neighbours.gaps))


def with_lag(rows: Rows, previous: Array, steps: Array) -> Rows:
    """Attach the rows at the positions ``previous``, which lie these numbers of steps back."""
    ratio = np.sqrt(pick(rows.weights, previous) / rows.weights)
    lag = Lag(take(rows.columns, previous), rows.y[previous], ratio, steps, previous)
    return replace(rows, lag=lag)
