"""Fit responses in batches on shared features, and test each as a fit of its own would be."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ssanova._design.crowding import is_crowded
from ssanova._design.given_df import given_edf
from ssanova._design.residual_scan import Scanner
from ssanova._each.derivatives import LINKS
from ssanova._each.finding import Finding, overdispersion_of
from ssanova._each.newton import settled_modes
from ssanova._each.tier import Mode, OneOfMany, Template, Tier
from ssanova._engines.lowrank.engine import LowRankEngine
from ssanova._fitting.copies import Copies, distinct_rows
from ssanova._fitting.improper import without_confounded
from ssanova._fitting.steering.ranks import RankRule
from ssanova._fitting.tuning import tunable
from ssanova._inference.estimates.hyperparameters import estimates_of
from ssanova._inference.hypotheses import anova
from ssanova._likelihoods.independent import Independent
from ssanova._linalg import Array

# A batch costs the rows times the square of the features, where a fit of its own is compiled.
_MOST_FEATURES, _MOST_ROWS = 250, 100_000
_BATCH_DOUBLES, _BATCH_SIZES = 2**17, (8, 128)  # of one array of a batch, and its least and most
_ORDINARY = 1e-50, 1e50  # sizes of a response, beyond which its own fit says what is wrong
_NOISELESS = 1e-6  # a share of the misfit, below which residuals are only error of approximation


class BatchFitter:
    """Fits any responses to the rows and the design of one model."""

    def __init__(self, template: Template) -> None:
        self._template = template
        self._data, self._settings = template.observed.data, template.settings
        self._family = self._settings.likelihood.family
        self._tiers: dict[tuple[int, ...], Tier] = {}
        self.size = int(np.clip(_BATCH_DOUBLES // self._data.n, *_BATCH_SIZES))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the features, which another process finds sooner than it could read them."""
        return vars(self) | {"_tiers": {}}

    @cached_property
    def _rule(self) -> RankRule:
        automatic = np.ones(len(self._settings.ranks), dtype=bool)
        engine = LowRankEngine.of(
            self._data, self._settings.ranks, may_eliminate=False, smoothed=(), passes_once=False
        )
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
            and self._is_affordable(self._rule.engine.ranks)
        )

    def admits(self, y: Array) -> bool:
        """Whether a response is within the family's range, and far from overflow."""
        lowest, highest = y.min(), y.max()
        is_ordinary = _ORDINARY[0] < max(highest, -lowest) < _ORDINARY[1]
        return is_ordinary and not self._family.unmet_requirement(lowest, highest)

    def _is_affordable(self, ranks: Array) -> bool:
        return self._data.n_fixed + self._rule.features(ranks) <= _MOST_FEATURES

    def _tier(self, ranks: Array) -> Tier:
        if (key := tuple(ranks.tolist())) not in self._tiers:
            features = self._rule.engine.truncation.feature_map(ranks)
            self._tiers[key] = Tier(self._template, features, ranks)
        return self._tiers[key]

    def _settled(self, tier: Tier, y: Array) -> Iterator[tuple[int, Mode]]:
        """Yield the place and the mode of each response that settles, leaving no finer detail."""
        with np.errstate(all="ignore"):  # a response that overflows only fails to settle
            modes = settled_modes(tier.shared, y)
        if len(modes.places):
            posed, scores = tier.posed(y[modes.places], modes)
            is_smooth = ~self._scanner.has_detail(self._data.rows.columns, scores)
            yield from compress(zip(modes.places, posed, strict=True), is_smooth)

    def findings(self, y: Array) -> list[Finding | None]:
        """Fit a batch, (responses, rows). None stands for a response that needs a fit of its own.

        Any whose last features are in use are fitted again, with twice as many in those subspaces.
        """
        found: list[Finding | None] = [None] * len(y)
        ranks, waiting = self._rule.engine.ranks, [*range(len(y))]
        while waiting and self._is_affordable(ranks):
            tier, again, grows = self._tier(ranks), [], np.zeros(len(ranks), dtype=bool)
            for place, mode in self._settled(tier, y[waiting]):
                with suppress(np.linalg.LinAlgError):
                    if self._is_unusual(fitted := tier.fitted(mode)):
                        continue
                    if not (lacks := self._lacking(fitted)).any():
                        found[waiting[place]] = _finding(fitted)
                    elif not overdispersion_of(fitted):  # for which its own fit would not grow
                        again.append(waiting[place])
                        grows |= lacks
            ranks, waiting = self._rule.engine.truncation.bounded(ranks * (1 + grows)), again
        return found

    def _lacking(self, fitted: OneOfMany) -> Array:
        """Mark the subspaces that a fit of its own would give more features."""
        truncation, model = self._rule.engine.truncation, fitted.model
        edge = truncation.edge(model.features, fitted.tier.ranks, model.squares)
        return edge * fitted.estimate.posterior.theta > truncation.tolerances

    def _is_unusual(self, fitted: OneOfMany) -> bool:
        """Whether its own fit would meet copies of rows, or a curve without noise."""
        estimate, data = fitted.estimate, fitted.model.quadratic.data
        is_noisy = estimate.scale * data.n > _NOISELESS * fitted.model.problem.total
        has_copies = self._may_have_copies and Copies.of(data) is not None
        return has_copies or (estimate.family.is_linear and not is_noisy)


def _finding(fitted: OneOfMany) -> Finding:
    tests, estimate, dispersed = anova.by_term(fitted), fitted.estimate, overdispersion_of(fitted)
    return Finding(
        reason=dispersed,
        converged=True,
        tests={term: (edf, *tests[term]) for term, edf in fitted.edf_by_term.items()},
        hyperparams=estimates_of(estimate, fitted.scale_is_known, fitted.model.quadratic.data),
        features=fitted.model.features,
        coefficients=estimate.posterior.coefficients,  # type: ignore[attr-defined]
        is_overdispersed=bool(dispersed),
        link=estimate.family.link,
    )
