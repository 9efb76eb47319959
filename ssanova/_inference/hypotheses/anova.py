"""A test that the effect of each term is zero, and the coefficients that go with those tests.

A term with a penalised part gets a likelihood ratio test, or in a robust fit a score test. Any
other term gets Wald's F test. A steep term of either kind may get a second test.
"""

from collections import defaultdict
from functools import cache, cached_property, partial
from typing import cast

import numpy as np
import pandas as pd

from ssanova._design.dataset import Dataset
from ssanova._design.effects import INTERCEPT, Averages, Effect
from ssanova._engines.lowrank.integrated import SharedInverse
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior, Submodels, WorkingModel
from ssanova._fitting import repose
from ssanova._fitting.estimate import Estimate
from ssanova._fitting.robust.meat import Meat
from ssanova._fitting.robust.units import Units
from ssanova._inference.estimates import parametric
from ssanova._inference.hypotheses.correlation import at_null_correlation, is_uncertain
from ssanova._inference.hypotheses.hypothesis import Hypothesis, by_level
from ssanova._inference.hypotheses.likelihood_ratio import LikelihoodRatio
from ssanova._inference.hypotheses.narrowing import IdleSplines, with_others_integrated
from ssanova._inference.hypotheses.score import Directions, columns_without, score_tests
from ssanova._inference.hypotheses.steep_terms import retested
from ssanova._inference.hypotheses.tested import Conclusions, Test, Tested, borrowed
from ssanova._inference.hypotheses.wald import Estimates, Functionals
from ssanova._likelihoods.joint import Profile
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._messages import advance
from ssanova._optimize.problem import rounding_floor

_NO_EFFECT = 0.0, 1.0
_COLUMNS = ["edf", "statistic", "pvalue"]


class _RatioTests:
    """The likelihood ratio tests of some hypotheses on one model, with the work that they share."""

    def __init__(self, fitted: Tested, model: WorkingModel, hypotheses: list[Hypothesis]) -> None:
        self.fitted, self.estimate, self.model = fitted, fitted.estimate, model
        self.borrowed = {each.term: borrowed(fitted, each.term) for each in hypotheses}
        self.reweighted = model  # the latest at another ρ, whose sums may serve for every ρ

    @cached_property
    def posterior(self) -> Posterior:
        """The model's posterior at the fit's θ. The fit may have been made on another model."""
        if repose.is_cheapest(self.estimate):
            return self.estimate.posterior
        return self.model.posterior(self.model.problem.factor(self.estimate.x).solution)

    @cached_property
    def averages(self) -> Averages:
        """The `posterior`'s averages over the rows, if any effect borrows from other terms."""
        if not any(effect.summands for effect in self.borrowed.values()):
            return ()
        if self.posterior is self.estimate.posterior:
            return self.fitted.averages or ()
        return self.posterior.averages(self.fitted.population("anova()"))

    @cached_property
    def plain_submodels(self) -> Submodels:
        """The submodels for every term that borrows nothing."""
        return self.model.less(Effect(self.posterior.design, ()), ())

    @cached_property
    def inverse(self) -> SharedInverse:
        return SharedInverse(cast(LowRankModel, self.model), self.posterior.theta)

    @cached_property
    def idle_splines(self) -> IdleSplines | None:
        return IdleSplines.of(self.model, self.posterior)

    def _ratio(self, model: WorkingModel, hypothesis: Hypothesis) -> LikelihoodRatio:
        """Pose a test with all the subspaces, on the shared model or on one at another ρ."""
        estimate, effect = self.estimate, self.borrowed[hypothesis.term]

        @cache  # and only on demand, as a narrowed test has submodels of its own
        def submodels() -> Submodels:
            if model is self.model and not effect.summands:
                return self.plain_submodels
            return model.less(effect, self.averages)

        return LikelihoodRatio(
            model,
            estimate,
            self.fitted.settings.search,
            scale=estimate.scale if self.fitted.scale_is_known else None,
            hypothesis=hypothesis,
            submodels=lambda *marks: submodels()(*marks),
            borrows=bool(effect.summands),
            kept=np.ones(len(estimate.edf), dtype=bool),
        )

    def _ratio_at(self, hypothesis: Hypothesis, quadratic: Quadratic) -> LikelihoodRatio:
        """Pose a test on the quadratic of another ρ."""
        self.reweighted = self.reweighted.reweighted(quadratic)
        return self._ratio(self.reweighted, hypothesis)

    def test(self, hypothesis: Hypothesis) -> Test:
        """Pose a test, narrow it to the subspaces that matter, and allow for an uncertain ρ."""
        advance("tests")
        model, posterior = self.model, self.posterior
        ratio = self._ratio(model, hypothesis)
        moves_rho = is_uncertain(self.estimate, _edf(self.estimate, hypothesis))
        if isinstance(model, LowRankModel) and not (moves_rho or hypothesis.subspaces.all()):
            change = model.substitution(self.borrowed[hypothesis.term], self.averages)
            ratio = with_others_integrated(ratio, self.inverse, change)
        elif self.idle_splines:
            ratio = self.idle_splines.left_out(ratio)
        if not moves_rho:
            return ratio.test(posterior, ratio)
        data = self.fitted.family_eta or model.quadratic.data
        nearest = at_null_correlation(ratio, data, partial(self._ratio_at, hypothesis))
        return ratio.test(posterior, nearest)


def _ratio_tests(fitted: Tested, model: WorkingModel, hypotheses: list[Hypothesis]) -> list[Test]:
    return [*map(_RatioTests(fitted, model, hypotheses).test, hypotheses)]


def _score_tests(fitted: Tested, model: WorkingModel, hypotheses: list[Hypothesis]) -> list[Test]:
    """Return the score test of each hypothesis, with the clusters as the independent units.

    A random effect within the clusters is their noise, so its test has the rows as its units.
    """
    estimate, units = fitted.estimate, Units.of(fitted.observed("anova()"))
    assert isinstance(model, LowRankModel) and isinstance(estimate.posterior, LowRankPosterior)
    assert estimate.sandwich is not None
    scales, found = estimate.sandwich.scales, dict[int, Test]()
    for is_nested, independent in ((False, units), (True, units.as_rows())):
        meat, directions = Meat(independent, estimate.likelihood, estimate.posterior), {}
        for i, each in enumerate(hypotheses):
            if units.nested[each.subspaces].any() == is_nested:
                effect = borrowed(fitted, each.term)
                T = columns_without(model, effect, fitted.averages or () if effect.summands else ())
                directions[i] = Directions.of(model, meat, scales, each, T)
        if directions:
            found |= dict(zip(directions, score_tests(meat, [*directions.values()]), strict=True))
    return [found[i] for i in range(len(hypotheses))]


def _penalised_tests(fitted: Tested, hypotheses: dict[str, Hypothesis]) -> dict[str, Test]:
    """Test each hypothesis that has a penalised part with something to explain."""
    fitted.observed("anova()")
    if not any(each.subspaces.any() for each in hypotheses.values()):
        return {}
    model = fitted.cheapest()
    traces = model.problem.kernel_traces
    usable = {name: each for name, each in hypotheses.items() if traces[each.subspaces].any()}
    tests = _score_tests if fitted.estimate.sandwich else _ratio_tests
    return dict(zip(usable, tests(fitted, model, [*usable.values()]), strict=True))


def penalised_tests(fitted: Tested) -> dict[str, Test]:
    """Test the terms that have a penalised part. Any search has tested those that it found."""
    design = fitted.estimate.posterior.design
    found = {label: (t.gain, t.pvalue) for label, t in design.schema.formula.found.items()}
    terms = dict.fromkeys(part.term for part in design.subspaces if part.term not in found)
    hypotheses = {term: Hypothesis.of(design, term) for term in terms}
    return found | retested(fitted, _penalised_tests(fitted, hypotheses))


def _edf(estimate: Estimate, hypothesis: Hypothesis) -> float:
    return float(hypothesis.columns.sum() + estimate.edf[hypothesis.subspaces].sum())


def with_levels(fitted: Tested, tests: pd.DataFrame) -> pd.DataFrame:
    """Return a table of tests with a row for each level's curve, after that of its term."""
    estimate, design = fitted.estimate, fitted.estimate.posterior.design
    terms = [term for term in design.schema.formula.terms if term.by]
    hypotheses = {name: each for term in terms for name, each in by_level(design, term).items()}
    if not hypotheses:
        return tests
    fitted.observed("anova(levels=True)")
    found = _penalised_tests(fitted, hypotheses)
    lines = {k: each for k, each in hypotheses.items() if k not in found and each.columns.any()}
    sets = [parametric.of_columns(estimate.posterior, each.columns) for each in lines.values()]
    found |= dict(zip(lines, (line.f_test() for line in fitted.estimates(sets)), strict=True))
    levels = _table(pd.Series({k: _edf(estimate, each) for k, each in hypotheses.items()}), found)
    order = [
        name
        for term in tests.index
        for name in (term, *(k for k, each in hypotheses.items() if each.term == term))
    ]
    return pd.concat([tests, levels]).loc[order]


def _wald_functionals(fitted: Tested, data: Dataset, term: str) -> Functionals:
    """Return the functionals that are all zero if the effect of an unpenalised term is.

    Its coefficients serve unless it borrows from other terms, or the model has no intercept. Its
    columns may then span a constant, which is not in its effect.
    """
    posterior, points = fitted.estimate.posterior, data.summary.points
    if data.design.schema.formula.intercept and not borrowed(fitted, term).summands:
        return parametric.of_term(posterior, term, None, (), points)
    return parametric.of_term(posterior, term, fitted.effects[term], fitted.averages or (), points)


def _rounding(fitted: Tested) -> float:
    """Return a sum of squares that rounding in the working response could account for."""
    data, estimate = fitted.observed("anova()").data, fitted.estimate
    if isinstance(estimate.likelihood, Profile):  # whose steps start from the mode
        return 0.0
    sample = data.summary.sample
    if not estimate.likelihood.is_quadratic:
        eta = linear_predictor(estimate.posterior, sample)
        sample = estimate.likelihood.working(sample.at(eta))
    mean_square = float(np.average(sample.y**2, weights=sample.weights))
    return 100 * rounding_floor(mean_square * sample.weights.mean() * data.n)


def _table(edf: pd.Series, tests: dict[str, Test]) -> pd.DataFrame:
    rows = np.reshape([tests.get(term, _NO_EFFECT) for term in edf.index], (-1, 2))
    return pd.DataFrame(np.column_stack([edf.to_numpy(), rows]), edf.index, _COLUMNS)


def _plain_terms(fitted: Tested) -> list[str]:
    """Return the terms that have columns of S, and no test of a penalised part."""
    terms = dict.fromkeys(fitted.estimate.posterior.design.column_terms)
    return [term for term in terms if term != INTERCEPT and term not in fitted.penalised_tests]


def tests(fitted: Tested) -> pd.DataFrame:
    """Return the tests of the `conclusions`, without their coefficients if no test shares those."""
    if _plain_terms(fitted):
        return fitted.conclusions.tests
    return _table(fitted.edf, fitted.penalised_tests)


def coefficients(fitted: Tested) -> Functionals:
    """Return the parametric coefficients, with each smooth term averaged over the rows."""
    posterior = fitted.estimate.posterior
    smooths = parametric.smooths_averaged(posterior.design)
    averages = (fitted.averages or ()) if smooths.summands else ()
    return parametric.coefficients(posterior, smooths, averages)


def _tests_beside(
    fitted: Tested, others: list[Functionals]
) -> tuple[dict[str, Test], list[Estimates]]:
    """Test each term, and estimate some other functionals with the same covariances.

    The tests are on the fit's quadratic, with any correlation or working weights held still.
    """
    data = fitted.observed("anova()").data
    tests, plain = dict(fitted.penalised_tests), _plain_terms(fitted)
    if not (plain or others):
        return tests, []
    found = fitted.estimates([*(_wald_functionals(fitted, data, term) for term in plain), *others])
    least = _rounding(fitted) / fitted.estimate.scale
    wald = {
        term: each.f_test() for term, each in zip(plain, found, strict=False) if len(each.values)
    }
    wald = {term: test if test[0] > least else _NO_EFFECT for term, test in wald.items()}
    return tests | retested(fitted, wald), found[len(plain) :]


def by_term(fitted: Tested) -> defaultdict[str, Test]:
    """Return the statistic and the p-value of any term."""
    return defaultdict(lambda: _NO_EFFECT, _tests_beside(fitted, [])[0])


def conclusions(fitted: Tested) -> Conclusions:
    """Test every term, and estimate the parametric coefficients."""
    design = fitted.observed("anova()").data.design
    tests, (of_coefficients,) = _tests_beside(fitted, [coefficients(fitted)])
    names = [name for part in parametric.parametric_parts(design) for name in part.columns]
    return Conclusions(_table(fitted.edf, tests), of_coefficients.table(names))
