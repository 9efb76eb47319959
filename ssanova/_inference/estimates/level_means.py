"""The mean of the fit over the rows, with a factor set to each of its levels in turn."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova import _limits
from ssanova._data.profiles import ColumnProfile
from ssanova._data.rows import Columns, count, equal_rows, take
from ssanova._data.schema import ONES, keys_of, ones
from ssanova._design.by_cells import require_curves
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Selection
from ssanova._engines.posterior import Roots
from ssanova._engines.protocol import Posterior
from ssanova._inference.hypotheses.wald import Functionals
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError


def _selections(design: Design, column: str) -> tuple[Selection, Selection]:
    """Return the parts that read a column, and the rest, without other columns' random effects."""
    schema = design.schema
    at_zero = {
        term.label
        for term in schema.formula.terms
        for factor in term.factors
        if factor.kind == "re" and schema.columns(keys_of(factor)) != [column]
    }
    kept = frozenset(part.name for part in design.parts if part.term not in at_zero)
    reading = frozenset(name for name in kept if column in design.columns_read({name}))
    return reading, kept - reading


def _distinct(columns: Columns, keys: list[str]) -> tuple[Columns, Array]:
    """Return the points that differ in some variables, and which of them each point is."""
    first, which = equal_rows(*(columns[key] for key in [ONES, *keys]))
    return take(columns, first), which


@dataclass(frozen=True)
class LevelMeans:
    """The mean of the fit at each level of a factor, up to a constant that the levels share.

    Attributes
    ----------
    link : the link whose inverse is applied to η before it is averaged.
    reading : the parts of the model that read the factor's column.
    rest : the other parts. Under the identity link they only add a constant, so this is empty.
    settings : the encoding, at each level, of the variables that read the column.
    """

    posterior: Posterior
    link: Link
    reading: Selection
    rest: Selection
    settings: Columns

    @classmethod
    def of(
        cls, posterior: Posterior, column: str, profile: ColumnProfile, link: Link
    ) -> "LevelMeans":
        design, schema = posterior.design, posterior.design.schema
        reading, rest = _selections(design, column)
        if column not in design.columns_read(design.everything):
            raise SSANOVAError(f"{column!r} is only in the formula of another parameter.")
        if not reading:
            raise SSANOVAError(
                f"{column!r} only names groups together with other columns, so it has no contrasts."
            )
        remedy = "Use effect() or difference()."
        _limits.require(len(profile.levels), _limits.JOINT_POINTS, "Levels to contrast", remedy)
        keys = [key for key in design.keys(reading) if column in schema.columns([key])]
        if mixed := [key for key in keys if schema.columns([key]) != [column]]:
            raise SSANOVAError(
                f"{schema.variables[mixed[0]].label} combines {column!r} with other columns. Write "
                "it as an interaction, or use difference()."
            )
        if not getattr(posterior, "is_additive", True):
            reading, rest = reading | rest, frozenset()
        settings = schema.encode(pd.DataFrame({column: profile.span(0)}), keys)[0]
        rest = frozenset() if link.name == "identity" else rest
        return cls(posterior, link, reading, rest, settings)

    @cached_property
    def _other_keys(self) -> list[str]:
        """The other variables of the parts that read the column."""
        return [key for key in self.posterior.design.keys(self.reading) if key not in self.settings]

    def _at(self, level: int, columns: Columns) -> Columns:
        """Return the points at one level, or a single point if the parts read nothing else."""
        size = count(columns) if self._other_keys else 1
        others = {key: columns[key] for key in self._other_keys}
        return take(self.settings, np.full(size, level)) | others | {ONES: ones(size)}

    def _value(self, columns: Columns, selection: Selection) -> Array:
        if not selection:
            return np.zeros(count(columns))
        require_curves(self.posterior.design, columns, selection)
        offset = self.posterior.design.offset(columns, selection)
        return self.posterior.mean(columns, selection) + offset

    def _predictors(self, columns: Columns) -> Iterator[Array]:
        """Yield η at the points, with the factor set to each level in turn."""
        rest, levels = self._value(columns, self.rest), range(count(self.settings))
        return (rest + self._value(self._at(level, columns), self.reading) for level in levels)

    def _totals(self, columns: Columns, weights: Array) -> Array:
        """Return the weighted sum of the fitted means over the points, for each level."""
        means = map(self.link.mean, self._predictors(columns))
        return np.array([np.sum(weights * values) for values in means])

    def functionals(self, data: Dataset) -> Functionals:
        """Return the weighted means over all the rows, as functionals of f.

        Their covariance is by the delta method, with the slopes taken over the sample.
        """
        summary, points = data.summary, data.summary.points
        shares = summary.weights if summary.sample.operator is None else summary.counts
        shares = shares / shares.sum()
        slopes = np.array([shares * self.link.slope(eta) for eta in self._predictors(points)])
        design, sums = self.posterior.design, []

        def summed(which: Array, weights: Array) -> Array:
            return np.array([np.bincount(which, row) for row in weights])

        if self.rest:
            # Fewer points serve for the kernels than for the columns of S.
            for parts in (design.subspaces, design.fixed):
                selection = self.rest & {part.name for part in parts}
                distinct, which = _distinct(points, design.keys(selection))
                sums.append((selection, distinct, summed(which, slopes)))
        distinct, which = _distinct(points, self._other_keys)
        at_levels = [self._at(level, distinct) for level in range(len(slopes))]
        matrix = scipy.sparse.block_diag(list(summed(which, slopes)[:, None]), format="csc")
        sums.append((self.reading, _joined(at_levels), matrix))
        return Functionals(data.average(self._totals, "contrasts"), partial(_roots, sums=sums))


def _joined(sets: list[Columns]) -> Columns:
    return {key: np.concatenate([points[key] for points in sets]) for key in sets[0]}


def _roots(posterior: Posterior, sums: list[tuple[Selection, Columns, Array]]) -> Roots:
    """Return the roots of the covariance of a total of weighted sums of f.

    Each sum is given as the parts of f, the points, and a (levels, points) matrix of weights.
    """
    first, *others = (Roots.of(posterior.sum_of(parts), x, w) for parts, x, w in sums)
    return sum(others, first)
