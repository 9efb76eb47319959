"""The whole fit along one or two columns, for values of a third, with all the others held."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssanova._arguments import whole_number
from ssanova._data.profiles import held_values, make_grid
from ssanova._data.schema import keys_of
from ssanova._data.tables.dtypes import as_floats
from ssanova._data.tables.labels import label, plain
from ssanova._design.design import Selection
from ssanova._engines.posterior import linear_predictor
from ssanova._inference.distribution.derived import chance_name
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions import evaluation, functionals
from ssanova._inference.predictions.evaluation import classes_of
from ssanova._inference.predictions.target import Target
from ssanova._likelihoods.families.binomial import Binomial
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose
from ssanova._plots.dimensions import Dimension
from ssanova._plots.labels import response_name
from ssanova._plots.sample import Sample


@dataclass(frozen=True)
class Section:
    """The fit at ``n`` points along each of the ``inputs``, for any value of the column ``by``."""

    fitted: FittedModel
    inputs: tuple[str, ...]
    by: str | None
    at: Mapping[str, Any]
    exclude: functionals.Terms
    which: str
    n: int

    @classmethod
    def of(
        cls,
        fitted: FittedModel,
        inputs: tuple[str, ...],
        by: str | None,
        at: Any,
        exclude: functionals.Terms,
        which: str,
        n: int,
    ) -> "Section":
        """Check the caller's arguments, of which ``at`` may be a mapping or a row of the data."""
        fitted, which = evaluation.resolve_which(fitted, which)
        at, n = held_values(at, fitted.profiles, [*inputs, by]), whole_number("n", n, 2)
        return cls(fitted, inputs, by, at, exclude, choose("which", which, ["mean", "linear"]), n)

    def __post_init__(self) -> None:
        names = ", ".join("xy"[: len(self.inputs)])
        if several := [name for name in self._varied if not isinstance(name, str)]:
            raise SSANOVAError(
                f"{names} and by each take the name of one column, not {several[0]!r}."
            )
        if len({*self._varied, *self.at}) < len(self._varied) + len(self.at):
            raise SSANOVAError(
                f"{names}, by and the keys of at= must be different columns. Choose groups with "
                "levels=."
            )
        if several := [name for name, value in self.at.items() if self.is_several(name, value)]:
            raise SSANOVAError(f"at= takes one value for {several[0]!r}. To vary it, use by=.")
        self._frame(self._varied, 1, self.at)  # for its errors on unknown columns

    def is_several(self, column: str, value: Any) -> bool:
        """Whether a value lists several of a column's. A tuple that is a level is one."""
        profile = self.fitted.profiles.get(column)
        if isinstance(value, tuple) and profile:
            return label(plain(value)) not in map(label, profile.levels)
        return pd.api.types.is_list_like(value)

    def _frame(self, varied: list[str], n: int, held: Mapping[str, Any]) -> pd.DataFrame:
        """Return a grid in which each held value is a single one, even if it is a tuple."""
        return make_grid(self.fitted.profiles, varied, n, {name: [v] for name, v in held.items()})

    @property
    def _varied(self) -> list[str]:
        return [*self.inputs] if self.by is None else [*self.inputs, self.by]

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
        return [*functionals.spellings_of(self.exclude), *random]

    @property
    def selection(self) -> Selection:
        return functionals.chosen(self.fitted.design, None, self._excluded)

    @property
    def on_link(self) -> bool:
        """Whether the values are on the scale of a link that is not the identity."""
        return self.which == "linear" and self.fitted.estimate.family.link.name != "identity"

    @property
    def response(self) -> str:
        """The name of the values, for an axis or a colour bar."""
        name, link = response_name(self.fitted), self.fitted.estimate.family.link
        return f"{link.label}({name})" if self.on_link else name

    def grid(self, level: Any) -> pd.DataFrame:
        """Return the frame for one value of ``by``. The first input varies most slowly."""
        group = {} if self.by is None else {self.by: level}
        return self._frame([*self.inputs], self.n, {**self.at, **group})

    def values(self, level: Any) -> Target:
        return evaluation.values(self.fitted, self.grid(level), self.selection, self.which)

    def responses(self, sample: Sample) -> Array:
        """Return the sampled responses, moved from their own offsets to that of the curves.

        Under the identity link they are shifted. Under any other they are scaled as their means
        would be, which turns a count into a rate. Ratings and binary outcomes stay as they are.
        """
        design, estimate, rows = self.fitted.design, self.fitted.estimate, sample.rows
        if classes := classes_of(whole := self.fitted.whole):
            names = [chance_name(whole, label) for label in classes]
            if self.fitted.facts.response not in names:
                raise SSANOVAError("For classes, observations=True needs one of them as which=.")
            return 1.0 * (rows.y == names.index(self.fitted.facts.response))
        family, link = estimate.family, estimate.family.link
        is_binary = isinstance(family, Binomial) and np.isin(rows.y, (0, 1)).all()
        if not design.offsets or is_binary or isinstance(family, Ordinal):
            return rows.y
        held = self._frame([], 1, self.at).iloc[np.zeros(len(rows), dtype=int)]
        varied = {name: sample.frame[name].array for name in self._varied if name in sample.frame}
        offsets = {part.name for part in design.offsets} & self.selection
        columns = design.schema.encode(held.assign(**varied), design.keys(offsets))[0]
        change = design.offset(columns, offsets) - design.offset(rows.columns)
        if link.name == "identity":
            return rows.y + change
        eta = linear_predictor(estimate.posterior, rows)
        return rows.y * link.mean(eta + change) / link.mean(eta)

    def name(self, column: str, value: Any) -> str:
        """Return one value of a column as text."""
        dimension = Dimension.of_column(self.fitted, column, None)
        if dimension.levels:
            return str(value)
        profile = dimension.profile
        return dimension.describe(as_floats(pd.Series([profile.read(value)]), profile.kind)[0])

    def held(self) -> list[str]:
        """Say where the other columns that matter are held."""
        design, row = self.fitted.design, self._frame([*self.inputs], 1, self.at)
        used = design.columns_read(self.selection)
        held = [name for name in used if name not in self._varied]
        return [f"{name} = {self.name(name, row[name].iloc[0])}" for name in held]

    def levels(self, given: Any, by: Dimension | None, most: int) -> list[Any]:
        """Return the values of ``by`` to draw: those given, or up to ``most`` of its levels."""
        if by is None:
            if given is not None:
                raise SSANOVAError("levels= chooses among the values of by=. Give that column too.")
            return [None]
        if given is None:
            return list(by.decode(by.few(most if by.levels else 3)))
        if not len(levels := list(given) if self.is_several(by.label, given) else [given]):
            raise SSANOVAError("levels= is empty. Name a level, or leave it out to plot them all.")
        return levels


def rows_at(by: Dimension, level: Any) -> Array | None:
    """Mark the sampled points that have one level, if the dimension has levels and a sample."""
    if by.observed is None or not by.levels:
        return None
    return np.array([label(known) == label(plain(level)) for known in by.levels])[by.observed]
