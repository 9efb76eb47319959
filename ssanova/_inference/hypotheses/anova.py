"""A test that the effect of each term is zero, and the coefficients that go with those tests.

A term with a penalised part gets a likelihood ratio test, and any other Wald's F test.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ssanova._design.dataset import Dataset
from ssanova._design.effects import INTERCEPT, Averages, Effect
from ssanova._design.observed import Observed
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting import repose
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._inference.estimates import parametric
from ssanova._inference.hypotheses.likelihood_ratio import IdleSplines, LikelihoodRatio
from ssanova._inference.hypotheses.wald import Estimates, Functionals
from ssanova._messages import advance
from ssanova._optimize.problem import rounding_floor

Test = tuple[float, float]  # a statistic and its p-value
_NO_EFFECT = 0.0, 1.0
_COLUMNS = ["edf", "statistic", "pvalue"]


class Tested(Protocol):
    """What the tests read of a `FittedModel`."""

    @property
    def estimate(self) -> Estimate: ...

    @property
    def settings(self) -> Settings: ...

    @property
    def effects(self) -> dict[str, Effect]: ...

    @property
    def averages(self) -> Averages | None: ...

    @property
    def edf(self) -> pd.Series: ...

    @property
    def likelihood_ratios(self) -> dict[str, Test]: ...

    @property
    def conclusions(self) -> "Conclusions": ...

    @property
    def scale_is_known(self) -> bool: ...

    def observed(self, asked: str) -> Observed: ...

    def cheapest(self) -> WorkingModel: ...

    def estimates(self, sets: Sequence[Functionals]) -> list[Estimates]: ...


class Conclusions(NamedTuple):
    """The ``edf``, ``statistic`` and ``pvalue`` by term, and the `parametric.coefficients`.

    A model that was saved without its rows in version 1 lacks the latter.
    """

    tests: pd.DataFrame
    coefficients: pd.DataFrame | None


def _borrowed(fitted: Tested, term: str) -> Effect:
    return fitted.effects.get(term, Effect(fitted.estimate.posterior.design, ())).borrowed(term)


def likelihood_ratio_tests(fitted: Tested) -> dict[str, Test]:
    """Test each term that has a penalised part with something to explain."""
    estimate, subspaces = fitted.estimate, fitted.observed("anova()").data.design.subspaces
    if not subspaces:
        return {}
    model, posterior = fitted.cheapest(), estimate.posterior
    if not (is_same := repose.is_cheapest(estimate)):
        posterior = model.posterior(model.problem.factor(estimate.x).solution)
    usable = [subspaces[i].term for i in np.flatnonzero(model.problem.kernel_traces)]
    borrowed, averages = {term: _borrowed(fitted, term) for term in usable}, None
    if any(effect.summands for effect in borrowed.values()):
        averages = (
            fitted.averages if is_same else posterior.averages(fitted.observed("anova()").cases)
        )
    search, scale = fitted.settings.search, estimate.scale if fitted.scale_is_known else None
    idle, everything = IdleSplines.of(model, posterior), np.ones(len(subspaces), dtype=bool)
    plain = cache(lambda: model.less(Effect(posterior.design, ()), ()))
    tests = {}
    for term, effect in borrowed.items():
        advance("tests")
        borrows = bool(effect.summands)
        submodels = model.less(effect, averages or ()) if borrows else plain()
        ratio = LikelihoodRatio(
            model, estimate, search, scale, term, submodels, borrows, everything
        )
        tests[term] = (ratio.without_idle(idle) if idle else ratio).test(posterior)
    return tests


def _wald_functionals(fitted: Tested, data: Dataset, term: str) -> Functionals:
    """Without an intercept, a term's columns may span a constant, which is not in its effect."""
    posterior, points = fitted.estimate.posterior, data.summary.points
    if data.design.schema.formula.intercept and not _borrowed(fitted, term).summands:
        return parametric.of_term(posterior, term, None, (), points)
    return parametric.of_term(posterior, term, fitted.effects[term], fitted.averages or (), points)


def _rounding(fitted: Tested) -> float:
    """Return a sum of squares that rounding in the working response could account for."""
    data, estimate = fitted.observed("anova()").data, fitted.estimate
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
    """Return the terms that have columns of S, and no likelihood ratio test."""
    terms = dict.fromkeys(fitted.estimate.posterior.design.column_terms)
    return [term for term in terms if term != INTERCEPT and term not in fitted.likelihood_ratios]


def tests(fitted: Tested) -> pd.DataFrame:
    """Return the tests of the `conclusions`, without their coefficients if no test shares those."""
    if _plain_terms(fitted):
        return fitted.conclusions.tests
    return _table(fitted.edf, fitted.likelihood_ratios)


def coefficients(fitted: Tested) -> Functionals:
    """Return the parametric coefficients, with each smooth term averaged over the rows."""
    posterior = fitted.estimate.posterior
    smooths = parametric.smooths_averaged(posterior.design)
    averages = (fitted.averages or ()) if smooths.summands else ()
    return parametric.coefficients(posterior, smooths, averages)


def conclusions(fitted: Tested) -> Conclusions:
    """Test each term on the fit's quadratic, with any correlation or working weights held still."""
    data, estimate = fitted.observed("anova()").data, fitted.estimate
    design, tests, plain = data.design, dict(fitted.likelihood_ratios), _plain_terms(fitted)
    of_coefficients, *found = fitted.estimates(
        [coefficients(fitted), *(_wald_functionals(fitted, data, term) for term in plain)]
    )
    least = _rounding(fitted) / estimate.scale
    for term, of_term in zip(plain, found, strict=True):
        if len(of_term.values) and (test := of_term.f_test())[0] > least:
            tests[term] = test
    names = [name for part in parametric.parametric_parts(design) for name in part.columns]
    return Conclusions(_table(fitted.edf, tests), of_coefficients.table(names))
