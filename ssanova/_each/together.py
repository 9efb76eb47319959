"""Fit responses in batches on shared features, and test each as a fit of its own would be."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssanova._design.crowding import is_crowded
from ssanova._design.dataset import Dataset
from ssanova._design.effects import Averages, Effect, effects_of
from ssanova._design.given_df import given_edf
from ssanova._design.observed import Observed
from ssanova._design.residual_scan import Scanner
from ssanova._each.batch import Modes, Shared, settled_modes
from ssanova._each.derivatives import LINKS
from ssanova._each.finding import Finding, overdispersion_of
from ssanova._each.gram import DenseFeatures
from ssanova._engines.lowrank.effects import averages_over
from ssanova._engines.lowrank.engine import LowRankEngine
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.lowrank.submodel import Substitution
from ssanova._fitting.copies import Copies, distinct_rows
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.improper import without_confounded
from ssanova._fitting.ranks import RankRule
from ssanova._fitting.tuning import tunable
from ssanova._inference.estimates.hyperparameters import estimates_of
from ssanova._inference.facts import Facts
from ssanova._inference.fitted import FittedModel
from ssanova._inference.hypotheses import anova
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._likelihoods.weights import population
from ssanova._linalg import Array, matmul

# A batch costs the rows times the square of the features, where a fit of its own is compiled.
_MOST_FEATURES, _MOST_ROWS = 250, 100_000
_BATCH_DOUBLES, _BATCH_SIZES = 2**17, (8, 128)  # of one array of a batch, and its least and most
_ORDINARY = 1e-50, 1e50  # sizes of a response, beyond which its own fit says what is wrong
_NOISELESS = 1e-6  # a share of the misfit, below which residuals are only error of approximation


@dataclass(frozen=True)
class _SharingModel(LowRankModel):
    """A model whose `Substitution` of each effect is found once for all the responses."""

    known: dict[object, Substitution | None] = field(default_factory=dict)

    def substitution(self, effect: Effect, averages: Averages) -> Substitution | None:
        if effect.summands not in self.known:
            self.known[effect.summands] = super().substitution(effect, averages)
        return self.known[effect.summands]


@dataclass(frozen=True, eq=False, kw_only=True)
class _OneOfMany(FittedModel):
    """A fit whose matrices are at hand, and whose effects are those of its `_Tier`."""

    model: LowRankModel
    tier: "_Tier"
    eta: Array

    @property
    def with_eta(self) -> Dataset:  # type: ignore[override]
        data = self.model.quadratic.data
        return (
            data.map(lambda rows: rows.at(self.eta)) if data.summary.is_whole else super().with_eta
        )

    @property
    def effects(self) -> dict[str, Effect]:  # type: ignore[override]
        return self.tier.effects

    @property
    def averages(self) -> Averages:  # type: ignore[override]
        return self.tier.averages

    def cheapest(self) -> LowRankModel:
        return self.model


class _Tier:
    """The features of some ranks, with all that the responses which have those ranks share."""

    def __init__(self, data: Dataset, settings: Settings, rule: RankRule, ranks: Array) -> None:
        rows, family = data.rows, settings.likelihood.family
        self.ranks, self.features = ranks, rule.engine.truncation.feature_map(ranks)
        dense, offset = (
            DenseFeatures(self.features.observed(rows)),
            data.design.offset(rows.columns),
        )
        self.shared = Shared(family, dense, self.features.ranks, np.array(rows.weights), offset)
        self.effects = effects_of(data.design)
        self.averages = averages_over(self.features, population(data, family))
        self.substitutions = dict[object, Substitution | None]()


class Together:
    """Fits any responses to the rows and the design of one model."""

    def __init__(self, observed: Observed, settings: Settings, facts: Facts) -> None:
        self._observed, self._settings, self._facts = observed, settings, facts
        self._data, self._family = observed.data, settings.likelihood.family
        self._tiers = dict[tuple[int, ...], _Tier]()
        self.size = int(np.clip(_BATCH_DOUBLES // self._data.n, *_BATCH_SIZES))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the features, which another process finds sooner than it could read them."""
        return vars(self) | {"_tiers": {}}

    @cached_property
    def _rule(self) -> RankRule:
        automatic = np.ones(len(self._settings.ranks), dtype=bool)
        engine = LowRankEngine.of(self._data, self._settings.ranks, False, (), False)
        return RankRule(self._data, engine.sparing(automatic), automatic)

    @cached_property
    def _scanner(self) -> Scanner:
        return Scanner(self._data, range(len(self._settings.ranks)))

    @cached_property
    def _may_have_copies(self) -> bool:
        rows = self._data.rows
        return self._family.is_linear and len(distinct_rows(rows, False)) < len(rows)

    @property
    def is_possible(self) -> bool:
        """Whether the model is plain enough for batches, and small enough to gain from them."""
        data, settings, family = self._data, self._settings, self._family
        design = data.design
        return (
            type(settings.likelihood) is Independent
            and LINKS.get(family.name) == family.link.name
            and design.schema.formula.intercept
            and not (design.correlated or given_edf(design) or tunable(design) or is_crowded(data))
            and not without_confounded(data, settings)[1]
            and data.n_fixed < data.n <= _MOST_ROWS
            and self._fits(self._rule.engine.ranks)
        )

    def admits(self, y: Array) -> bool:
        """Whether a response is within the family's range, and far from overflow."""
        lowest, highest = y.min(), y.max()
        is_ordinary = _ORDINARY[0] < max(highest, -lowest) < _ORDINARY[1]
        return is_ordinary and not self._family.unmet_requirement(lowest, highest)

    def _fits(self, ranks: Array) -> bool:
        return self._data.n_fixed + self._rule.features(ranks) <= _MOST_FEATURES

    def _tier(self, ranks: Array) -> _Tier:
        if (key := tuple(ranks.tolist())) not in self._tiers:
            self._tiers[key] = _Tier(self._data, self._settings, self._rule, ranks)
        return self._tiers[key]

    def findings(self, y: Array) -> list[Finding | None]:
        """Fit a batch, (responses, rows). None stands for a response that needs a fit of its own.

        Any whose last features are in use are fitted again, with twice as many in those subspaces.
        """
        found: list[Finding | None] = [None] * len(y)
        ranks, waiting = self._rule.engine.ranks, np.arange(len(y))
        while len(waiting) and self._fits(ranks):
            tier, again, grows = self._tier(ranks), [], np.zeros(len(ranks), dtype=bool)
            with np.errstate(all="ignore"):  # a response that overflows only fails to settle
                modes = settled_modes(tier.shared, y[waiting])
            for place, fitted in zip(
                waiting[modes.places], self._fits_of(tier, y[waiting], modes), strict=True
            ):
                if fitted is None:
                    continue
                if (lacks := self._lacking(fitted)).any() and not overdispersion_of(fitted):
                    again.append(place)
                    grows |= lacks
                elif not lacks.any():
                    found[place] = _finding(fitted)
            ranks = self._rule.engine.truncation.bounded(ranks * (1 + grows))
            waiting = np.array(again, dtype=int)
        return found

    def _lacking(self, fitted: _OneOfMany) -> Array:
        """Mark the subspaces that a fit of its own would give more features."""
        rule, ranks, estimate = self._rule, fitted.tier.ranks, fitted.estimate
        edge = rule.engine.truncation.edge(fitted.model.features, ranks, fitted.model.squares)
        return edge * estimate.posterior.theta > rule.engine.truncation.tolerances

    def _fits_of(self, tier: _Tier, y: Array, modes: Modes) -> Iterator[_OneOfMany | None]:
        """Pose each response at its mode with the expected information, as a finished fit is."""
        shared, M, y = tier.shared, tier.shared.n_fixed, y[modes.places]
        if not len(y):
            return
        family, X = self._family, shared.dense.X
        if family.parameters:
            family = replace(family, alpha=modes.alpha[:, None])  # type: ignore[call-arg]
        scores, weights = family.expansion(y, modes.eta, shared.weights, observed=False)
        z = modes.eta - shared.offset + scores / weights
        G, weighted = shared.dense.grams(weights), weights * z
        ols = np.linalg.solve(G[:, :M, :M], matmul(weighted, X[:M].T)[:, :, None])[:, :, 0]
        magnitudes = np.einsum("bn,bn->b", weighted, z)
        z -= matmul(ols, X[:M])
        products = np.pad(G, ((0, 0), (0, 1), (0, 1)))
        products[:, -1, :-1], products[:, -1, -1] = (
            shared.dense.sums(weights * z),
            np.sum(weights * z * z, 1),
        )
        has_detail = self._scanner.has_detail(self._data.rows.columns, scores)
        for i, theta in enumerate(modes.theta):
            problem = FeatureProblem.of(products[i], shared.ranks, self._data.n, magnitudes[i])
            data = self._data.responding(y[i])
            model = _SharingModel(
                tier.features, Quadratic(data), ols[i], problem, None, tier.substitutions
            )
            fitted = self._fitted(
                tier, model, theta * (problem.kernel_traces > 0), modes.alpha[i], modes.eta[i]
            )
            yield None if has_detail[i] or self._is_unusual(fitted) else fitted

    def _fitted(
        self, tier: _Tier, model: LowRankModel, theta: Array, alpha: float, eta: Array
    ) -> _OneOfMany:
        likelihood, problem = self._settings.likelihood, model.problem
        likelihood = likelihood.at(np.log([alpha])) if likelihood.parameters else likelihood
        found = problem.factor(theta).evaluate("reml")
        solution, criterion = found.solution, self._settings.search.criterion(problem)
        scale = criterion.estimate_scale(solution.rss, solution.penalty, found.trace)
        estimate = Estimate(
            model.posterior(solution), likelihood, self._data.n, scale, found.edf, found.trace,
            scores=np.empty(0), thetas=theta[None], converged=True,
        )  # fmt: skip
        observed = replace(self._observed, data=model.quadratic.data)
        return _OneOfMany(
            estimate, self._settings, self._facts, observed, model=model, tier=tier, eta=eta
        )

    def _is_unusual(self, fitted: _OneOfMany) -> bool:
        """Whether its own fit would meet copies of rows, or a curve without noise."""
        estimate, data = fitted.estimate, fitted.model.quadratic.data
        is_noisy = estimate.scale * data.n > _NOISELESS * fitted.model.problem.total
        has_copies = self._may_have_copies and Copies.of(data) is not None
        return has_copies or (estimate.family.is_linear and not is_noisy)


def _finding(fitted: _OneOfMany) -> Finding:
    tests, estimate = anova.by_term(fitted), fitted.estimate
    return Finding(
        reason=(dispersed := overdispersion_of(fitted)),
        converged=True,
        tests={term: (edf, *tests[term]) for term, edf in fitted.edf_by_term.items()},
        hyperparams=estimates_of(estimate, fitted.scale_is_known, fitted.model.quadratic.data),
        features=fitted.model.features,
        coefficients=estimate.posterior.coefficients,  # type: ignore[attr-defined]
        is_overdispersed=bool(dispersed),
        link=estimate.family.link,
    )
