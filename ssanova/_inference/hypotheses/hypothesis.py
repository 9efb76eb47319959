"""Which coefficients a test asks to be zero."""

import re
from dataclasses import dataclass

import numpy as np

from ssanova._design.design import Design, Part
from ssanova._formula.terms import Term
from ssanova._linalg import Array

_WHICH_PART = re.compile(r"\]\[((linear|polynomial|smooth)(, )?)+\]$")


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


def by_level(design: Design, term: Term) -> dict[str, Hypothesis]:
    """Return, by its name, the hypothesis about each level's curve in a term with ``by=``."""
    levels: dict[tuple[int, ...], list[Part]] = {}
    for part in (part for part in (*design.subspaces, *design.fixed) if part.term == term.label):
        levels.setdefault(part.marginals, []).append(part)
    # A part's name is that of its level, and then may say which of the level's parts it is.
    return {
        _WHICH_PART.sub("]", parts[0].name): Hypothesis.of(design, term.label, parts)
        for parts in levels.values()
    }
