"""How much each term matters over the rows, and what each input adds at one row."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from ssanova._data.rows import Columns, count
from ssanova._design.dataset import Dataset
from ssanova._design.effects import INTERCEPT, Averages, Effect, Summand, effects_of
from ssanova._engines.protocol import Posterior
from ssanova._linalg import Array, matmul
from ssanova._messages import advance

Function: TypeAlias = Callable[[Columns], Array]


def _term_values(columns: Columns, posterior: Posterior, term: str) -> Array:
    parts = posterior.design.select([term])
    return posterior.mean(columns, parts) + posterior.design.offset(columns, parts)


def _without_effects(posterior: Posterior, effects: dict[str, Effect]) -> dict[str, Function]:
    """Return the random effects and the offsets, which stand as they are."""
    terms = (term for term in posterior.design.terms if term not in effects)
    return {term: partial(_term_values, posterior=posterior, term=term) for term in terms}


def _moments(columns: Columns, weights: Array, functions: list[Function]) -> Array:
    found, weights = np.empty((2, len(functions))), np.ascontiguousarray(weights)
    for i, function in enumerate(functions):
        advance("importances")
        values = function(columns)
        found[:, i] = matmul(values, weights), matmul(values**2, weights)
    return found


def _variances(functions: dict[str, Function], data: Dataset) -> pd.Series:
    mean, square = data.average(partial(_moments, functions=[*functions.values()]), "importances")
    return pd.Series(np.maximum(square - mean**2, 0), [*functions], dtype=float)


def importance(posterior: Posterior, averages: Averages, data: Dataset) -> pd.DataFrame:
    """Return the ``sd`` of each term's effect over the rows, and its ``share``, in order."""
    design, effects = posterior.design, effects_of(posterior.design)
    functions = {term: posterior.effect(effect, averages).mean for term, effect in effects.items()}
    functions |= _without_effects(posterior, effects)
    known = {INTERCEPT, *(part.term for part in design.offsets)}
    variances = _variances({t: functions[t] for t in design.terms if t not in known}, data)
    table = pd.DataFrame({"sd": np.sqrt(variances), "share": variances / (variances.sum() or 1.0)})
    return table.sort_values("sd", ascending=False, kind="stable")


def _shared(columns: Columns, pieces: list[tuple[Function, int]]) -> Array:
    return sum((piece(columns) / among for piece, among in pieces), np.zeros(count(columns)))


def contributions(posterior: Posterior, averages: Averages) -> dict[str, Function]:
    """Return the Shapley value of each of the data's columns, as a function of encoded rows.

    Each piece of the ANOVA decomposition is shared equally among the columns that it varies with.
    Random effects and offsets are shared whole.
    """
    design, effects = posterior.design, effects_of(posterior.design)
    schema, together = design.schema, defaultdict[frozenset[str], list[Summand]](list)
    for summand in (summand for effect in effects.values() for summand in effect.summands):
        together[frozenset(schema.inputs(Effect(design, (summand,)).keys))].append(summand)
    pieces: list[tuple[frozenset[str], Function]] = [
        (names, posterior.effect(Effect(design, tuple(summands)), averages).mean)
        for names, summands in together.items()
    ]
    for term, function in _without_effects(posterior, effects).items():
        pieces.append((frozenset(schema.inputs(design.keys(design.select([term])))), function))
    searched = schema.formula.automatic.columns if schema.formula.automatic else ()
    return {
        name: partial(_shared, pieces=[(f, len(names)) for names, f in pieces if name in names])
        for name in (*searched, *schema.inputs(design.keys(design.everything)))
    }


def variances_by_input(posterior: Posterior, averages: Averages, data: Dataset) -> pd.Series:
    """Return the variance over the rows of each column's `contributions`."""
    return _variances(contributions(posterior, averages), data)
