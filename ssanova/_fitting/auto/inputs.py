"""The variables that are searched, in bins, and those that are not worth it or should not be."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ssanova._data.tables.labels import refuse_text
from ssanova._data.variables.candidates import MISSING, OTHER
from ssanova._data.variables.variable import Variable
from ssanova._design.dataset import Dataset
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, advance

_BINS = 256  # of equal counts, and as many of equal widths, which follow a tail
_SKEWED = 0.14  # of the range, between the quartiles; a million normal values have about that
_FEW_ROWS = 30  # below which chance alone can make a column look like an identifier or a leak
_SINGLE = 0.95  # the share of an identifier's levels that have one row
_TIES = 10  # that chance would give whole numbers, so that their absence marks an identifier
_LEAK = 0.99  # the share of the response's variance that one column explains, if it gives it away


@dataclass(frozen=True, eq=False)
class Input:
    """A variable, with the bin of each row, and the mean value and the rows of each bin."""

    key: str
    variable: Variable
    codes: Array
    values: Array
    counts: Array

    @classmethod
    def of(cls, key: str, variable: Variable, distinct: Array, ranks: Array) -> Self:
        """Bin a variable, given its distinct values in order and each row's place among them."""
        if variable.is_factor:
            counts = np.bincount(codes := distinct[ranks], minlength=len(variable.levels))
            return cls(key, variable, codes.astype(np.int16), np.arange(len(counts)), counts)
        counts, bins = np.bincount(ranks), np.arange(len(distinct))
        if len(distinct) > 2 * _BINS:
            by_count = (np.cumsum(counts) - counts) * _BINS // len(ranks)
            by_width = np.floor((distinct - distinct[0]) / np.ptp(distinct) * _BINS)
            bins = np.unique(by_count + by_width, return_inverse=True)[1]
        rows = np.bincount(bins, counts)
        values = np.bincount(bins, counts * distinct) / rows
        return cls(key, variable, bins[ranks].astype(np.int16), values, rows)

    @cached_property
    def shares(self) -> Array:
        return self.counts / self.counts.sum()

    @cached_property
    def is_skewed(self) -> bool:
        """Whether it is a number with a tail or a heap, so that its quartiles are close."""
        if self.variable.is_factor or len(self.values) < 3:
            return False
        quartiles = self.values[np.searchsorted(np.cumsum(self.shares), [0.25, 0.75])]
        return bool(np.ptp(quartiles) < _SKEWED * np.ptp(self.values))


class Vetted(NamedTuple):
    """The inputs to search, the reason against each other column, and what to warn of."""

    inputs: list[Input]
    unfit: dict[str, str]
    warnings: list[str]


def _identifies(variable: Variable, distinct: Array, ranks: Array) -> bool:
    """Whether it has a label for each row, or whole numbers that are sorted or too rarely tied."""
    if (n := len(ranks)) < _FEW_ROWS:
        return False
    if variable.is_factor:
        is_named = [variable.levels[code] != OTHER for code in distinct]
        return bool(np.mean(np.bincount(ranks)[is_named] == 1) >= _SINGLE)
    if len(distinct) < n or variable.kind != "number" or np.any(distinct % 1):
        return False
    return bool(n**2 / 2 > _TIES * np.ptp(distinct) or (np.diff(ranks) > 0).all())


def _gives_away(ranks: Array, y: Array, shuffle: Array) -> bool:
    """Whether rows that are neighbours in a variable have nearly the same response."""
    steps = np.diff(y[shuffle[np.argsort(ranks[shuffle], kind="stable")]])
    return len(y) >= _FEW_ROWS and bool(np.mean(steps**2) / 2 < (1 - _LEAK) * np.var(y))


def _fingerprint(variable: Variable, ranks: Array) -> bytes:
    """Return what a variable shares with its copies: its order or its reverse, or its classes."""
    if variable.is_factor or ranks.max() == 1:
        ranks = pd.factorize(ranks)[0]
    orders = ranks, ranks.max() - ranks
    return min(hashlib.blake2b(np.ascontiguousarray(order).data).digest() for order in orders)


def _as_text(variable: Variable) -> list[str]:
    """Warn of numbers or dates that were left as text, unless they are as few as codes are."""
    try:
        if variable.kind == "text" and len(variable.levels) > _FEW_ROWS:
            refuse_text([x for x in variable.levels if x not in (MISSING, OTHER)], variable.label)
    except SSANOVAError as error:
        return [f"{error} auto() takes it as a factor. If it is one, make it categorical."]
    return []


def vetted(data: Dataset, columns: Collection[str], most_rows: int) -> Vetted:
    """Return the inputs that some columns give. Leaks are judged on ``most_rows``."""
    found, seen = Vetted([], {}, []), dict[bytes, str]()
    shuffle = np.random.default_rng(0).permutation(data.n)[:most_rows]
    for key, variable in data.design.schema.variables.items():
        is_whole = variable.is_column
        if not (variable.is_optional or is_whole) or (name := variable.columns[0]) not in columns:
            continue
        if variable.grouping:
            continue
        advance("columns")
        distinct, ranks = np.unique(data.rows.columns[key], return_inverse=True)
        found.warnings.extend(_as_text(variable))
        reason = ""
        if len(distinct) < 2:
            reason = "constant"
        elif (first := seen.setdefault(_fingerprint(variable, ranks), name)) != name:
            reason = f"a copy of {first}"
        elif _identifies(variable, distinct, ranks):
            reason = "an identifier" * variable.is_factor
            found.warnings.append(
                f"{name!r} has another value in nearly every row, as an identifier has. "
                + ("auto() leaves it out." if reason else "If it is one, leave it out of auto().")
            )
        elif len(columns) > 1 and _gives_away(ranks, data.rows.y, shuffle):
            found.warnings.append(
                f"{variable.label!r} alone gives away the response. If it is a copy or a "
                "consequence of the response, leave it out of auto()."
            )
        if not reason:
            found.inputs.append(Input.of(key, variable, distinct, ranks))
        elif is_whole:
            found.unfit[name] = reason
    return found
