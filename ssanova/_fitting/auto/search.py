"""Search for the terms of one predictor, in rounds.

In each round all the terms are fitted together, and those that gain too little are dropped. Then
each main effect takes the shape that suits it best, and the residuals propose new terms. A gain is
a fall in the deviance of REML. tests/benchmarks/automatic.py measures what the constants do.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from math import comb
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ssanova import _limits
from ssanova._design.dataset import Dataset
from ssanova._fitting.auto.inputs import Input
from ssanova._fitting.auto.screen import Sketch, screened_pairs
from ssanova._fitting.auto.selection import Block, Selection
from ssanova._fitting.auto.shapes import FINER, Alone, Margin, Shape, variants_of, variants_of_pair
from ssanova._fitting.auto.working import Working
from ssanova._formula.terms import FoundTerm, Term
from ssanova._linalg import Array, matmul
from ssanova._messages import advance

_LOG = logging.getLogger("ssanova")

Inputs: TypeAlias = tuple[Input, ...]


class _Rule(NamedTuple):
    """How terms of one order are judged. They must beat the odds against a candidate's being true.

    Attributes
    ----------
    idle : imagined candidates, which keep those odds up where the real ones are few.
    doubt : how much a first estimate of a gain may fall short, for the term still to be tried.
    most : the terms that may join in one round.
    """

    idle: int
    doubt: float
    most: int


# An idle main effect costs little, as it is shrunk. A false pair misleads the reader.
_RULES = {1: _Rule(1, 4.0, 40), 2: _Rule(4, 1.0, 10)}
_LEAST_GAIN = 1.0  # a term with less is shrunk to almost nothing
_ROUNDS = 7  # at most; a search ends sooner if a round leaves the same terms
_TRIALS = 30  # the pairs of the screen that get an exact gain, in each round
_MOST_IDLE = 2  # trials in which a pair may gain nothing, before it is given up
_CLEARLY = 2.0  # the gain by which a shape must beat the present one, or else the plain one
_REGROWN = 1.5  # the factor by which θ may rise before a term's features are made again
_OUTGROWN = 1.25  # the factor by which the rank that a term needs may pass the one that it has
_SUBSPACES = 5  # of all the shapes of a term, for Bonferroni's correction


class _Start(NamedTuple):
    shape: Shape
    theta: Array


class _Member(NamedTuple):
    shape: Shape
    ranks: tuple[int, ...]
    block: Block


class TermSearch:
    """Keeps the shapes and the last terms between searches, which differ in their working rows.

    ``data`` has the written terms, and ``most_features`` bounds those of all the terms.
    """

    def __init__(self, data: Dataset, inputs: Sequence[Input], most_features: int) -> None:
        self._data, self.inputs, self.most_features = data, inputs, most_features
        self._margin, self.shape = cache(partial(Margin.of, data)), cache(self._new_shape)
        self.written = len(data.design.subspaces)
        self._kept: list[_Start] = []

    def _new_shape(self, inputs: Inputs, variants: tuple[str, ...], detail: int) -> Shape:
        pairs = zip(inputs, variants, strict=True)
        margins = [self._margin(*pair, detail) for pair in pairs]
        return Shape.of(margins, self._data.n, detail)

    def run(self, working: Working, order: int) -> dict[Term, FoundTerm]:
        """Search on from the terms of the last search, and return those that this one ends with."""
        rounds = _Rounds(self, working)
        joining = self._kept or rounds.proposed(1)
        for done in range(1, _ROUNDS + 1):
            before = rounds.shapes
            rounds.fit(joining)
            _LOG.info("The search keeps %s.", [shape.term.label for shape in rounds.shapes])
            if done == _ROUNDS or (done > 1 and {*rounds.shapes} == {*before}):
                break
            if not (joining := rounds.revised() + rounds.proposed(order)):
                break
        self._kept = [_Start(each.shape, each.block.theta) for each in rounds.members.values()]
        return {shape.term: rounds.record(shape.inputs) for shape in rounds.shapes}


class _Rounds:
    """The state of one search, on one set of working rows."""

    def __init__(self, search: TermSearch, working: Working) -> None:
        self._search, self._working, self._selection = search, working, Selection(working)
        self._sketches = {each: Sketch.of(each, working) for each in search.inputs}
        self._places = {each: i for i, each in enumerate(search.inputs)}
        self._alone = cache(lambda shape: Alone.of(shape, self._sketches[shape.inputs[0]].weights))
        self._joined, self._idle = Counter[Inputs](), Counter[frozenset[Input]]()
        self._weight = float(working.weights.sum())
        self.members: dict[Inputs, _Member] = {}

    @property
    def shapes(self) -> list[Shape]:
        """The members' shapes, in the order of the columns."""
        ordered = sorted(self.members, key=lambda inputs: [self._places[each] for each in inputs])
        return [self.members[inputs].shape for inputs in ordered]

    def _candidates(self, order: int) -> int:
        return comb(len(self._places), order)

    def _needed(self, order: int, kept: int) -> float:
        """Return the gain that the weakest of so many terms of one order must have."""
        odds = (max(self._candidates(order) - kept, 0) + _RULES[order].idle) / max(kept - 1, 1)
        return max(2 * float(np.log(odds)), _LEAST_GAIN)

    def _gain(self, inputs: Inputs) -> float:
        return self._selection.gain(self.members[inputs].block)

    def fit(self, joining: Sequence[_Start]) -> None:
        """Put in some terms, in the place of any of the same inputs. Then fit all, and prune."""
        advance("terms")
        known = (shape.inputs for shape, _ in joining if shape.inputs in self.members)
        self._selection.change([self.members.pop(inputs).block for inputs in known], [])
        for shape, theta in joining:
            ranks = shape.ranks(_REGROWN * theta, self._weight)
            X = self._working.whitened(shape.features(ranks, self._working.chosen))
            self.members[shape.inputs] = _Member(shape, ranks, Block(X, shape.widths(ranks), theta))
        self._selection.change([], [self.members[shape.inputs].block for shape, _ in joining])
        kept = Counter(map(len, self.members))
        self._selection.fit(sum(k * self._needed(order, k) for order, k in kept.items()) / 2)
        self._selection.prune(self._too_weak())

    def _too_weak(self) -> Iterator[Block]:
        """Give up the terms to drop, from the weakest pair. A pair keeps its main effects."""
        members = self.members
        for inputs in sorted(members, key=lambda inputs: (-len(inputs), self._gain(inputs))):
            kept = sum(len(other) == len(inputs) for other in members)
            is_paired = any(inputs[0] in other for other in members if len(other) > len(inputs))
            if not (is_paired or self._gain(inputs) > self._needed(len(inputs), kept)):
                yield members.pop(inputs).block

    def _best_main(self, input: Input) -> _Start:
        """Return the main effect that best fits the residuals plus the present one."""
        sketch, selection = self._sketches[input], self._selection
        present = self.members.get((input,))
        totals, detail = sketch.totals(selection.scores), present.shape.detail if present else 1
        if present:
            (table,) = present.shape.tables(present.ranks)
            totals += sketch.weights * matmul(selection.coefficients(present.block), table)
        shapes = [self._search.shape((input,), (each,), detail) for each in variants_of(input)]
        fits = {shape: self._alone(shape).fit(totals, selection.scale) for shape in shapes}
        favourite = present.shape if present else shapes[0]
        best = max(shapes, key=lambda shape: fits[shape][1] + _CLEARLY * (shape is favourite))
        return _Start(best, fits[best][0])

    def revised(self) -> list[_Start]:
        """Return the successors of the members that need another shape, or other ranks."""
        found, has_room = [], self._selection.width < self._search.most_features
        for inputs, (shape, ranks, block) in self.members.items():
            needed = np.array(shape.ranks(block.theta, self._weight))
            is_too_small = has_room and any(needed > _OUTGROWN * np.array(ranks))
            if len(inputs) == 1 and (best := self._best_main(*inputs)).shape is not shape:
                found.append(best)
            elif has_room and shape.detail == 1 and shape.is_saturated(block.theta, self._weight):
                found.append(_Start(self._search.shape(inputs, shape.variants, FINER), block.theta))
            elif is_too_small or 2 * sum(needed) < sum(ranks):
                found.append(_Start(shape, block.theta))
        return found

    def _promising(self, gains: Mapping[Inputs, float], order: int) -> list[Inputs]:
        """Return the best of some new terms. One that has been dropped must gain more each time."""
        rule, chosen = _RULES[order], list[Inputs]()
        kept = sum(len(inputs) == order for inputs in self.members)
        for inputs in sorted(gains, key=gains.__getitem__, reverse=True):
            needed = self._needed(order, kept + len(chosen) + 1)
            if gains[inputs] >= needed + (self._joined[inputs] or -rule.doubt):
                chosen.append(inputs)
        return chosen[: min(rule.most, len(self._working.z) // 10 + 1)]

    def _pairs(self, gains: Mapping[Inputs, float]) -> dict[Inputs, _Start]:
        """Return the pairs to join, given the gains of the main effects that the model lacks."""
        selection, tried = self._selection, dict[Inputs, tuple[float, _Start]]()
        mains = sorted((each for each in self.members if len(each) == 1), key=self._gain)
        ranked = [*reversed(mains), *sorted(gains, key=gains.__getitem__, reverse=True)]
        sketches = [self._sketches[each] for (each,) in ranked]
        screened = screened_pairs(sketches, self._working, selection.scores, selection.scale)
        for pair in sorted(screened, key=lambda pair: (self._idle[pair], -screened[pair])):
            if len(tried) == _TRIALS or self._idle[pair] == _MOST_IDLE:
                break
            inputs = tuple(sorted(pair, key=self._places.__getitem__))
            if inputs not in self.members and (found := self._trial(inputs)):
                tried[inputs] = found
                self._idle[pair] += found[0] < _LEAST_GAIN
        chosen = self._promising({inputs: gain for inputs, (gain, _) in tried.items()}, 2)
        return {inputs: tried[inputs][1] for inputs in chosen}

    def _trial(self, inputs: Inputs) -> tuple[float, _Start] | None:
        """Return a pair's robust gain, and the shape that gains the most."""
        found, working = {}, self._working
        for variants in variants_of_pair(inputs):
            shape = self._search.shape(inputs, variants, 1)
            Z, directions = shape.for_trial(working.chosen)
            trials = self._selection.trials(working.whitened(Z), directions)
            for trial, direction in zip(trials, directions.values(), strict=True):
                found[trial] = _Start(shape, trial.theta * direction)
        return (max(t.robust_gain for t in found), found[max(found)]) if found else None

    def proposed(self, order: int) -> list[_Start]:
        """Return new terms, as far as there is room for them. A pair brings its main effects."""
        selection, joining = self._selection, list[_Start]()
        lacking = (sketch for each, sketch in self._sketches.items() if (each,) not in self.members)
        gains: dict[Inputs, float] = {
            (s.input,): s.gain(selection.scores, selection.scale) for s in lacking
        }
        pairs = self._pairs(gains) if order > 1 else {}
        wanted = [*self._promising(gains, 1), *(x for p in pairs for x in (p[:1], p[1:], p))]
        features = self._search.most_features - selection.width
        taken = sum(max(len(member.ranks), 2) for member in self.members.values())
        subspaces = _limits.SUBSPACES - self._search.written - taken
        for inputs in (inputs for inputs in dict.fromkeys(wanted) if inputs not in self.members):
            shape, theta = start = pairs.get(inputs) or self._best_main(*inputs)
            if features < 0 or (subspaces := subspaces - max(len(theta), 2)) < 0:
                break
            features -= sum(shape.widths(shape.ranks(_REGROWN * theta, self._weight)))
            self._joined[inputs] += 1
            joining.append(start)
        return joining

    def record(self, inputs: Inputs) -> FoundTerm:
        """Return a member's ranks for all the rows, and its p-value by Bonferroni's correction."""
        (shape, _, block), gain = self.members[inputs], max(self._gain(inputs), 0.0)
        ranks = shape.ranks(_REGROWN * block.theta, self._working.total_weight)
        tried = self._candidates(len(inputs)) * _SUBSPACES
        pvalue = float(min(tried * special.ndtr(-np.sqrt(gain)), 1))
        pvalue = np.nan if self._working.holds_terms else pvalue
        return FoundTerm(
            shape.term.label, ranks, tuple(shape.with_lines(block.theta).tolist()), gain, pvalue
        )
