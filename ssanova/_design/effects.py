"""Effects: the ANOVA decomposition of f in which each variable is averaged over its own rows.

Let A_v average a function over the rows' values of the variable v. The piece of f that belongs to a
set U of variables is Π_{v ∈ U} (I - A_v) Π_{v ∉ U} A_v f. Every part of a design is a product of
marginals, so each of those operators acts on one marginal alone. A term's *effect* gathers the
pieces of its own variables from all the parts. Random effects and offsets take no part in this.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import reduce
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from ssanova._data.rows import Columns, count
from ssanova._data.schema import keys_of
from ssanova._design.design import Design, Part
from ssanova._design.marginals import Marginal
from ssanova._design.rates.strata import named_keys
from ssanova._formula.terms import Term
from ssanova._linalg import Array, row_products

INTERCEPT = "Intercept"


class Mode(Enum):
    """Whether a marginal is left alone, centred or averaged.

    The value of a mode is the pair (p, q) of the operator pI + qA, where A averages over the rows.
    """

    RAW = (1, 0)
    CENTRED = (1, -1)
    AVERAGED = (0, 1)

    def apply(self, at_points: Callable[[], Array], average: Array) -> Array:
        """Apply the mode to some functions, given their averages (functions,).

        ``at_points`` returns their values (functions, points), and is called only if it is needed.
        """
        if self is Mode.AVERAGED:
            return average[:, None]
        return at_points() - average[:, None] if self is Mode.CENTRED else at_points()


class Summand(NamedTuple):
    """A part of the design, with a mode for each of its pieces."""

    part: Part
    modes: tuple[Mode, ...]

    @property
    def marginals(self) -> Iterator[tuple[int, Mode]]:
        """The index and the mode of each marginal."""
        return zip((index for index, _ in self.part.pieces), self.modes, strict=True)


@dataclass(frozen=True)
class Average:
    """The average of one marginal's functions over the rows.

    ``null`` is that of its unpenalised functions. The exact engine adds the distinct inputs as
    ``nodes``, with the share of the rows at each as ``values``. For the low-rank engine, ``values``
    are the averages of the marginal's features.
    """

    null: Array
    values: Array
    nodes: Array | None = None


Averages = tuple[Average, ...]  # by marginal


@dataclass(frozen=True)
class Effect:
    """A sum of parts of a design, each with some of its marginals centred or averaged."""

    design: Design
    summands: tuple[Summand, ...]

    def of(self, part: Part) -> list[Summand]:
        """Return the summands that come from one part."""
        return [summand for summand in self.summands if summand.part is part]

    @property
    def parts(self) -> frozenset[str]:
        """The names of the parts that it draws on."""
        return frozenset(summand.part.name for summand in self.summands)

    @property
    def keys(self) -> list[str]:
        """The variables that it depends on."""
        marginals = [
            self.design.marginals[index]
            for summand in self.summands
            for index, mode in summand.marginals
            if mode is not Mode.AVERAGED
        ]
        return list(dict.fromkeys(key for marginal in marginals for key in marginal.keys))

    def null(self, columns: Columns, averages: Averages) -> Array:
        """Return the multiple of each coefficient in d that the effect has, (points, M)."""
        design, start = self.design, 0
        S = np.zeros((len(design.column_names), count(columns)))

        def functions(index: int, mode: Mode) -> Array:
            marginal = design.marginals[index]
            values = mode.apply(
                lambda: marginal.space.null(marginal.values(columns)).T, averages[index].null
            )
            return np.broadcast_to(values, (len(values), S.shape[1]))

        for part in design.fixed:
            for summand in self.of(part):
                factors = [functions(*marginal) for marginal in summand.marginals]
                S[start : start + len(part.columns)] += reduce(row_products, factors)
            start += len(part.columns)
        return S.T

    def borrowed(self, term: str) -> "Effect":
        """Return what the effect of a term takes from the terms that contain it, uncentred."""
        return Effect(
            self.design,
            tuple(
                Summand(part, tuple(Mode.RAW if mode is Mode.CENTRED else mode for mode in modes))
                for part, modes in self.summands
                if part.term != term
            ),
        )

    def complement(self) -> "Effect":
        """Return all of f less this effect, which must have no centred marginal.

        I - A_1 A_2 is (I - A_1) + A_1 (I - A_2), and so on.
        """
        summands = []
        for part in (*self.design.fixed, *self.design.subspaces):
            modes = [Mode.RAW] * len(part.pieces)
            if not (present := self.of(part)):
                summands.append(Summand(part, tuple(modes)))
                continue
            for i in np.flatnonzero([mode is Mode.AVERAGED for mode in present[0].modes]):
                summands.append(Summand(part, (*modes[:i], Mode.CENTRED, *modes[i + 1 :])))
                modes[i] = Mode.AVERAGED
        return Effect(self.design, tuple(summands))

    def coefficient(self, multipliers: Sequence[str]) -> "Effect":
        """Return the function whose value, where these plain numbers are one, is their slope."""
        summands = []
        for summand in self.summands:
            keys = [self.design.marginals[index].keys[0] for index, _ in summand.marginals]
            slopes = [key in multipliers for key in keys]
            pairs = list(zip(slopes, summand.modes, strict=True))
            if (True, Mode.AVERAGED) not in pairs:
                modes = tuple(Mode.RAW if is_slope else mode for is_slope, mode in pairs)
                summands.append(Summand(summand.part, modes))
        return Effect(self.design, tuple(summands))


def population_terms(design: Design) -> list[Term]:
    """Return the terms that have effects: all but the random ones and the offsets."""
    return [term for term in design.schema.formula.terms if not term.kinds & {"re", "offset"}]


def _belongs(marginal: Marginal, of_term: Marginal) -> bool:
    """Whether the functions of a marginal are among those of a term's marginal."""
    if marginal is of_term or marginal.keys != of_term.keys:
        return marginal is of_term
    return not marginal.space.decay and (not of_term.space.decay or of_term.space.null_degree > 0)


def effects_of(design: Design) -> dict[str, Effect]:
    """Return the effect of each population term, and of the intercept, which is the mean.

    A piece whose variables have no term in the model stays with the term that it comes from. So the
    effects add up to the population's function, less any pieces that the strata of a Cox model
    absorb.
    """
    terms, parts = population_terms(design), (*design.fixed, *design.subspaces)
    found: dict[str, list[Summand]] = {INTERCEPT: [], **{term.label: [] for term in terms}}
    absorbed, searched = named_keys(design), design.schema.formula.found
    by_keys: dict[Any, list[tuple[str, list[Marginal]]]] = {}
    for term in terms:
        products = dict.fromkeys(part.marginals for part in parts if part.term == term.label)
        is_sum = "lags" in term.kinds  # whose parts have marginals of their own
        keys = frozenset(key for factor in term.factors for key in keys_of(factor))
        for indices in products if is_sum else [max(products, key=len, default=())]:
            marginals = [design.marginals[i] for i in indices]
            by_keys.setdefault(keys, []).append((term.label, marginals))

    def owner(varying: list[Marginal], source: str) -> str:
        keys = frozenset(key for marginal in varying for key in marginal.keys)
        for label, marginals in by_keys.get(keys, ()):
            orders = permutations(marginals) if len(marginals) == len(varying) else ()
            if label in searched or any(all(map(_belongs, varying, order)) for order in orders):
                return label
        return source if varying else INTERCEPT

    for part in (part for part in parts if part.term in found):
        marginals = [design.marginals[index] for index, _ in part.pieces]
        choices = [Mode.AVERAGED] if part.term == INTERCEPT else [Mode.CENTRED, Mode.AVERAGED]
        for modes in product(choices, repeat=len(marginals)):
            varying = [m for m, mode in zip(marginals, modes, strict=True) if mode is Mode.CENTRED]
            if varying and all({*marginal.keys} <= absorbed for marginal in varying):
                continue
            is_whole = len(varying) == len(marginals)
            found[part.term if is_whole else owner(varying, part.term)].append(Summand(part, modes))
    return {label: Effect(design, tuple(summands)) for label, summands in found.items()}


def whole(design: Design) -> Effect:
    """Return f itself, without its offsets, as an effect."""
    return Effect(design, ()).complement()
