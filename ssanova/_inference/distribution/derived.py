"""A function of all the predictors, such as the mean, presented as if it were one predictor.

Its errors are by the delta method. So predictions, differences, slopes and plots need know nothing
of how many predictors there are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from scipy import special

from ssanova._data.profiles import ColumnProfile
from ssanova._data.rows import Columns
from ssanova._design.design import Design, Part, Selection
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.protocol import Posterior
from ssanova._formula.formulas import with_inputs_of
from ssanova._inference.estimates.uncertainty import Sensitivity
from ssanova._inference.fitted import FittedModel
from ssanova._inference.hypotheses.wald import Estimates, Functionals, estimates
from ssanova._likelihoods.distributions.distribution import LOGIT, Distribution
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.joint import Predicted, Profile
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array, matmul
from ssanova._messages import SSANOVAError

_STEP = 1e-5  # of a central difference in a predictor


def _name(k: int, part: Part) -> str:
    return f"{k}: {part.name}"


def _stacked(designs: Sequence[Design]) -> Design:
    """Return a design that says which variables the parts of all the predictors read.

    A term names its parts in every predictor. Only the first predictor's offsets count as such.
    """
    fixed, offsets, start = list[Part](), list[Part](), 0
    for k, design in enumerate(designs):
        for part in design.parts:
            pieces = tuple((start + index, penalised) for index, penalised in part.pieces)
            is_offset = not k and part in design.offsets
            (offsets if is_offset else fixed).append(Part(_name(k, part), part.term, pieces))
        start += len(design.marginals)
    formula = with_inputs_of(*(design.schema.formula for design in designs))
    marginals = tuple(marginal for design in designs for marginal in design.marginals)
    schema = replace(designs[0].schema, formula=formula)
    return Design(schema, marginals, tuple(fixed), (), tuple(offsets))


@dataclass(frozen=True)
class _Prepared:
    """Each predictor's prepared points, with the function's slope in that predictor."""

    slopes: list[Array]
    points: list[Any]

    def __getitem__(self, index: Any) -> "_Prepared":
        return _Prepared([x[index] for x in self.slopes], [x and x[index] for x in self.points])


@dataclass(frozen=True)
class _Derived:
    """As much of a `Posterior` and of a `Process` as predictions need, for ``function`` of η."""

    posteriors: tuple[LowRankPosterior, ...]
    root: Array
    function: Callable[[list[Array]], Array]
    design: Design
    selection: Selection = frozenset()

    is_additive = False
    theta = angles = np.empty(0)

    def sum_of(self, selection: Selection) -> "_Derived":
        return replace(self, selection=selection)

    @cached_property
    def _chosen(self) -> list[tuple[LowRankPosterior, Selection]]:
        return [
            (each, frozenset(p.name for p in each.design.parts if _name(k, p) in self.selection))
            for k, each in enumerate(self.posteriors)
        ]

    def _eta(self, columns: Columns) -> list[Array]:
        return [
            p.mean(columns, parts) + p.design.offset(columns, parts) for p, parts in self._chosen
        ]

    @np.errstate(all="ignore")
    def mean(self, columns: Columns, selection: Selection) -> Array:
        found = self.function(self.sum_of(selection)._eta(columns))
        return found - self.design.offset(columns, selection)

    @np.errstate(all="ignore")
    def _slopes(self, columns: Columns) -> list[Array]:
        eta, slopes = np.array(self._eta(columns)), []
        for k, values in enumerate(eta):
            step = np.outer(np.arange(len(eta)) == k, _STEP * (1 + np.abs(values)))
            rise = self.function([*eta + step]) - self.function([*eta - step])
            slopes.append(rise / (2 * step[k]))
        return slopes

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        features, minus = [], []
        for (posterior, parts), slope in zip(self._chosen, self._slopes(columns), strict=True):
            phi, z, less = posterior.selected(columns, parts, tail)
            features += [phi * slope, z * slope]
            minus.append(less * slope)
        return matmul(self.root, np.vstack(features)), np.vstack(minus)

    def prepare(self, columns: Columns, tail: bool) -> _Prepared | None:
        points = [p.sum_of(parts).prepare(columns, tail) for p, parts in self._chosen]
        return _Prepared(self._slopes(columns), points) if any(points) else None

    def prior(self, a: _Prepared, b: _Prepared, tail: bool) -> Array | float:
        return sum(
            a.slopes[k]
            * b.slopes[k]
            * posterior.sum_of(parts).prior(a.points[k], b.points[k], tail)
            for k, (posterior, parts) in enumerate(self._chosen)
            if a.points[k]
        )

    def quick_variance(self, columns: Columns) -> None:
        return None


@dataclass(frozen=True, eq=False)
class DerivedModel(FittedModel):
    """A function of all the predictors of the fit ``source``, presented as a fit of one."""

    source: Any = None

    @property
    def whole(self) -> FittedModel:
        return cast(FittedModel, self.source)

    @property
    def profiles(self) -> dict[str, ColumnProfile]:  # type: ignore[override]
        return self.whole.profiles

    @property
    def sensitivity(self) -> Sensitivity:  # type: ignore[override]
        raise SSANOVAError(
            "unconditional=True does not support a mean that depends on several predictors. Name "
            "one of them with which=."
        )

    def estimates(self, sets: Sequence[Functionals]) -> list[Estimates]:
        known = self._parameter_covariance(np.zeros(0, dtype=bool))
        return estimates(sets, self.estimate.posterior, 1.0, np.inf, known)


def _derived(fitted: FittedModel, function: Any, link: Link, name: str) -> DerivedModel:
    assert fitted.joint is not None and fitted.law is not None
    posteriors = cast(tuple[LowRankPosterior, ...], fitted.law.posteriors)
    design = _stacked([posterior.design for posterior in posteriors])
    posterior = cast(Posterior, _Derived(posteriors, fitted.joint.root, function, design))
    likelihood = Profile(Predicted(link, fitted.estimate.family.counts_cases))
    estimate = replace(fitted.estimate, posterior=posterior, likelihood=likelihood, correction=None)
    facts = replace(fitted.facts, response=name)
    return DerivedModel(estimate, fitted.settings, facts, fitted.observations, source=fitted)


def _linked_mean(eta: list[Array], distribution: Distribution) -> Array:
    return distribution.predictors[0].link.of(distribution.mean(eta))


def _log_odds(eta: list[Array], k: int) -> Array:
    """Return the log odds of class k against all the others."""
    every = np.array([np.zeros_like(eta[0]), *eta])
    return every[k] - special.logsumexp(np.delete(every, k, axis=0), axis=0)


def chance_name(fitted: FittedModel, label: Any) -> str:
    return f"P({fitted.facts.response} = {label})"


def resolved(fitted: FittedModel, which: Any) -> tuple[FittedModel, str]:
    """Return the fit that ``which`` asks about among several predictors, and its own ``which``."""
    assert fitted.joint is not None
    distribution = fitted.joint.distribution
    if which == "linear" or (which == "mean" and distribution.predicts_mean):
        return fitted, which
    if isinstance(distribution, Multinomial):
        if str(which) not in (names := [*map(str, distribution.labels)]):
            raise SSANOVAError(
                f"Classes have no {which!r}. For the chance of one, pass which= as one of {names}."
            )
        odds = partial(_log_odds, k=names.index(str(which)))
        return _derived(fitted, odds, LOGIT, chance_name(fitted, which)), "mean"
    if which == "mean":
        mean, link = partial(_linked_mean, distribution=distribution), fitted.estimate.family.link
        return _derived(fitted, mean, link, fitted.facts.response), "mean"
    if which not in (names := [predictor.name for predictor in distribution.predictors]):
        known = list(dict.fromkeys(["mean", "linear", *names]))
        raise SSANOVAError(
            f"Unknown which {which!r}. For the {distribution.name} family it is one of {known}."
        )
    alone = replace(fitted, joint=None, others=(), facts=replace(fitted.facts, response=which))
    return [alone, *fitted.others][names.index(which)], "mean"
