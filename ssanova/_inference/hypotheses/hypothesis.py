"""Which coefficients a test asks to be zero."""

from dataclasses import dataclass

import numpy as np

from ssanova._design.design import Design, Part
from ssanova._linalg import Array


@dataclass(frozen=True)
class Hypothesis:
    """That some parts of a ``term`` are zero. The arrays mark their columns of S and subspaces."""

    term: str
    columns: Array
    subspaces: Array

    @classmethod
    def of(cls, design: Design, term: str, parts: list[Part] | None = None) -> "Hypothesis":
        """Return the hypothesis about some parts of a term, by default all of them."""
        names = design.select([term]) if parts is None else {part.name for part in parts}
        columns = [part.name in names for part in design.fixed for _ in part.columns]
        subspaces = [part.name in names for part in design.subspaces]
        return cls(term, np.array(columns, dtype=bool), np.array(subspaces, dtype=bool))


def by_level(design: Design, term: str) -> dict[str, Hypothesis]:
    """Return, by its name, the hypothesis about each level's curve in a term with ``by=``."""
    levels: dict[int, list[Part]] = {}
    for part in (part for part in (*design.subspaces, *design.fixed) if part.term == term):
        levels.setdefault(part.marginals[-1], []).append(part)
    return {
        f"{term}[{_level(design, index)}]": Hypothesis.of(design, term, parts)
        for index, parts in levels.items()
    }


def _level(design: Design, index: int) -> object:
    """Return the level that a marginal is the indicator of."""
    marginal = design.marginals[index]
    levels = design.schema.variables[marginal.keys[0]].levels
    return levels[marginal.space.null(np.arange(len(levels))).argmax()]
