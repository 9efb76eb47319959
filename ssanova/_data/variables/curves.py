"""Variables that are a whole curve in each row: some columns of the data, or a column's history."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.tables.dtypes import kind_of
from ssanova._data.tables.frames import describe_row, incomplete, select
from ssanova._data.tables.labels import refuse_text
from ssanova._data.variables.variable import Context, Variable
from ssanova._formula.expressions import columns_of, evaluate
from ssanova._formula.headers import no_column
from ssanova._formula.names import identifier
from ssanova._formula.terms import Factor
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_SAME_STEP = 0.15  # the share by which a gap may differ from the step, as February does from March


@dataclass(frozen=True)
class Curve(Variable):
    """The numbers in several ``columns``, which ``term`` names."""

    term: str = ""

    is_computed = False

    @classmethod
    def of(cls, factor: Factor, header: Collection[Any], context: Context) -> "Curve":
        """Return the variable of ``signal(columns)``."""
        given = evaluate(factor.sources[0], {}, context)
        is_vector = isinstance(given, np.ndarray | pd.Index | pd.Series) and given.ndim == 1
        is_list = is_vector or isinstance(given, list | tuple)
        if not (is_list and all(isinstance(x, str) for x in given)):
            raise SSANOVAError(
                f"{factor.label} needs a list of the names of columns, as in signal(bands) with "
                "context={'bands': ['b1', 'b2', 'b3']}. The names must be text."
            )
        _limits.require(len(given), _limits.CURVE, f"Columns of {factor.label}", "Average some.")
        names, known = tuple(map(str, given)), set(header)
        if len({*names}) < max(len(names), 2):
            raise SSANOVAError(f"{factor.label} needs two or more columns, each named once.")
        for name in (name for name in names if name not in known):
            raise no_column(name, header)
        return cls(identifier(names[0]), names, names=names, term=factor.label)

    @property
    def label(self) -> str:
        return self.term

    @property
    def is_column(self) -> bool:
        return False

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.term,)

    def learn(self, frame: pd.DataFrame, context: Context) -> tuple[Self, Array]:
        return self, self.encode(frame, context)

    def reads_whole_column(self, frame: pd.DataFrame, context: Context) -> bool:
        return False

    def encode(self, frame: pd.DataFrame, context: Context) -> Array:
        for name, column in (frame := frame[list(self.columns)]).items():
            if (kind := kind_of(column)) == "text":
                refuse_text(column.unique(), repr(name))
            if kind != "number":
                raise SSANOVAError(f"{self.term} takes numbers, but {name!r} holds {kind}.")
        return np.ascontiguousarray(self._floats(frame))


@dataclass(frozen=True, kw_only=True)
class History(Curve):
    """An ``exposure`` at lags of 0, 1, ... steps in ``time``, within any ``groups``.

    Its ``columns`` are none of the data's. They are added before anything else reads the data.
    """

    exposure: Variable
    time: Variable
    groups: Variable | None
    step: float = np.nan

    @classmethod
    def of(cls, factor: Factor, header: Collection[Any], context: Context) -> "History":
        """Return the variable of ``lags(x, longest, time=t, by=g)``."""
        x, longest, t, *by = factor.sources
        count = evaluate(longest, {}, context)
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise SSANOVAError(
                f"In {factor.label}, the longest lag must be a whole number of steps, from 1, and "
                f"not {count!r}."
            )
        _limits.require(int(count), _limits.LAGS, f"Lags of {factor.label}", "Use longer steps.")
        exposure, time = (Variable(s, columns_of(s, header, context)) for s in (x, t))
        source = ", ".join(by)
        groups = Variable(source, columns_of(source, header, context), True) if by else None
        names = tuple(f"{exposure.label} lag {lag}" for lag in range(int(count) + 1))
        term = factor.label
        return cls(x, names, names=names, term=term, exposure=exposure, time=time, groups=groups)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.exposure.columns

    @property
    def reads(self) -> list[str]:
        """The data's columns that the history is made from."""
        parts = filter(None, (self.exposure, self.time, self.groups))
        return list(dict.fromkeys(name for part in parts for name in part.columns))

    def _in_order(self, frame: pd.DataFrame, context: Context) -> tuple[Array, Array]:
        """Return the places of complete rows, series by series, and the gap before each."""
        time, times = self.time.learn(frame, context)
        if time.is_factor or time.names:
            if time.kind == "text":
                refuse_text(time.levels, time.label)
            raise SSANOVAError(f"In {self.term}, time= must be numbers or dates.")
        series = self.groups.learn(frame, context)[1] if self.groups else np.zeros(len(frame))
        order = np.lexsort([times, series])
        gaps = np.append(np.inf, np.where(np.diff(series[order]), np.inf, np.diff(times[order])))
        if not gaps.all():
            names = [*self.time.columns, *(self.groups.columns if self.groups else ())]
            where = describe_row(frame, order[gaps.argmin()], names)
            raise SSANOVAError(
                f"{self.term} needs one row at each time in a series, but {np.sum(gaps == 0):,} "
                f"have tied times, as at {where}. Name every column that tells the series apart "
                "in by=."
            )
        return order, gaps

    def learned(self, data: Any, context: Context, missing: str) -> "History":
        """Return the history with the step of these data, which is their median gap."""
        frame, longest = select(data, self.reads), len(self.columns) - 1
        remedy = "Use fewer lags, or fit fewer series at once."
        _limits.require(len(frame) * longest, _limits.LAGGED_VALUES, "Rows times lags", remedy)
        if not len(frame := frame[~incomplete(frame, missing)]):
            return self
        exposure, gaps = self.exposure.learn(frame, context)[0], self._in_order(frame, context)[1]
        if exposure.kind != "number" or exposure.names:
            if exposure.kind == "text":
                refuse_text(exposure.levels, exposure.label)
            raise SSANOVAError(f"{self.term} takes one column of numbers.")
        within = gaps[np.isfinite(gaps)]
        step = float(np.quantile(within, 0.5, method="lower")) if len(within) else 1.0
        found = replace(self, exposure=exposure, step=step)
        if (run := int(found._runs(gaps).max())) < longest:
            raise SSANOVAError(
                f"{self.term} has {longest:,} lags, which is longer than the series: the longest "
                f"stretch without a gap or a missing value has {run + 1:,} rows. Use fewer lags."
            )
        return found

    def _runs(self, gaps: Array) -> Array:
        """Return how many rows come before each, at one step apart."""
        if (shortest := gaps.min()) < (1 - _SAME_STEP) * self.step:
            raise SSANOVAError(
                f"{self.term} needs regular times. The step of {self.time.label} is "
                f"{self.step:g}, but some rows are {shortest:g} apart. Number the periods."
            )
        places = np.arange(len(gaps))
        return places - np.maximum.accumulate(places * (gaps > (1 + _SAME_STEP) * self.step))

    def lagged(self, data: Any, context: Context) -> Array:
        """Return the history of each row, which is NaN unless the data hold all of it."""
        frame, size = select(data, self.reads), len(self.columns)
        found, usable = np.full((len(frame), size), np.nan), np.flatnonzero(~incomplete(frame))
        if len(usable):
            order, gaps = self._in_order(frame := frame.iloc[usable], context)
            x, ends = self.exposure.encode(frame, context)[order], self._runs(gaps) >= size - 1
            for lag in range(size):
                found[usable[order[ends]], lag] = x[np.flatnonzero(ends) - lag]
        return found
