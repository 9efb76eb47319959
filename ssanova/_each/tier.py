"""The features of some ranks, and the fit that each response has on them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._design.effects import Averages, Effect, effects_of
from ssanova._design.observed import Observed
from ssanova._each.features import DenseFeatures
from ssanova._each.newton import Modes, Shared
from ssanova._engines.lowrank.effects import averages_over
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.lowrank.submodel import Substitution
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._inference.facts import Facts
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._likelihoods.weights import population
from ssanova._linalg import Array, matmul


class Template(NamedTuple):
    """A model whose response only stands in for the others."""

    observed: Observed
    settings: Settings
    facts: Facts


@dataclass(frozen=True)
class _SharingModel(LowRankModel):
    """A model whose `Substitution` of each effect is found once for all the responses."""

    known: dict[object, Substitution | None] = field(default_factory=dict)

    def substitution(self, effect: Effect, averages: Averages) -> Substitution | None:
        if effect.summands not in self.known:
            self.known[effect.summands] = super().substitution(effect, averages)
        return self.known[effect.summands]


@dataclass(frozen=True, eq=False, kw_only=True)
class OneOfMany(FittedModel):
    """A fit whose matrices are at hand, and whose effects are those of its `Tier`."""

    model: LowRankModel
    tier: "Tier"
    eta: Array

    @property
    def with_eta(self) -> Dataset:  # type: ignore[override]
        if (data := self.model.quadratic.data).summary.is_whole:
            return data.with_rows(data.rows.at(self.eta))
        return super().with_eta

    @property
    def effects(self) -> dict[str, Effect]:  # type: ignore[override]
        return self.tier.effects

    @property
    def averages(self) -> Averages:  # type: ignore[override]
        return self.tier.averages

    def cheapest(self) -> LowRankModel:
        return self.model


class Mode(NamedTuple):
    """One response at its mode, with [S, Z, z]'W[S, Z, z] for a z that has lost S @ ``ols``."""

    y: Array
    theta: Array
    alpha: float
    eta: Array
    products: Array
    ols: Array
    magnitude: float


class Tier:
    """The features of some ranks, with all else that the responses fitted on them share."""

    def __init__(self, template: Template, features: FeatureMap, ranks: Array) -> None:
        self._template, self.features, self.ranks = template, features, ranks
        data, family = template.observed.data, template.settings.likelihood.family
        dense = DenseFeatures(features.observed(data.rows))
        offset = data.design.offset(data.rows.columns)
        self.shared = Shared(family, dense, features.ranks, np.array(data.rows.weights), offset)
        self.effects = effects_of(data.design)
        self.averages = averages_over(features, population(data, family))
        self._substitutions = dict[object, Substitution | None]()

    def posed(self, y: Array, modes: Modes) -> tuple[list[Mode], Array]:
        """Pose some responses with the expected information, as finished fits are.

        Also return their scores, (responses, rows).
        """
        shared, M, family = self.shared, self.shared.n_fixed, self.shared.family
        if family.parameters:
            family = replace(family, alpha=modes.alpha[:, None])  # type: ignore[call-arg]
        scores, weights = family.expansion(y, modes.eta, shared.weights, observed=False)
        z, S = modes.eta - shared.offset + scores / weights, shared.dense.X[:M]
        products = np.pad(shared.dense.grams(weights), ((0, 0), (0, 1), (0, 1)))
        magnitudes = np.sum(weights * z * z, axis=1)
        ols = np.linalg.solve(products[:, :M, :M], matmul(weights * z, S.T)[:, :, None])[:, :, 0]
        z -= matmul(ols, S)
        products[:, -1] = np.c_[shared.dense.sums(weights * z), np.sum(weights * z * z, axis=1)]
        posed = [*map(Mode, y, modes.theta, modes.alpha, modes.eta, products, ols, magnitudes)]
        return posed, scores

    def fitted(self, mode: Mode) -> OneOfMany:
        observed, settings, facts = self._template
        data, likelihood = observed.data.responding(mode.y), settings.likelihood
        likelihood = likelihood.at(np.log([mode.alpha])) if likelihood.parameters else likelihood
        problem = FeatureProblem.of(mode.products, self.features.ranks, data.n, mode.magnitude)
        model = _SharingModel(
            self.features, Quadratic(data), mode.ols, problem, known=self._substitutions
        )
        found = problem.factor(mode.theta * (problem.kernel_traces > 0)).evaluate("reml")
        solution, criterion = found.solution, settings.search.criterion(problem)
        scale = criterion.estimate_scale(solution.rss, solution.penalty, found.trace)
        estimate = Estimate(
            model.posterior(solution), likelihood, data.n, scale, found.edf, found.trace,
            scores=np.empty(0), thetas=solution.theta[None], converged=True,
        )  # fmt: skip
        observed = replace(observed, data=data)
        return OneOfMany(estimate, settings, facts, observed, model=model, tier=self, eta=mode.eta)
