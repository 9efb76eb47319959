"""A test that the effect of each term is zero, and the coefficients that go with those tests.

A term with a penalised part gets a likelihood ratio test, and any other Wald's F test.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ssanova._design.dataset import Dataset
from ssanova._design.effects import Averages, Effect
from ssanova._design.observed import Observed
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting import repose
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._inference import parametric
from ssanova._inference.likelihood_ratio import LikelihoodRatio
from ssanova._inference.wald import Estimates, Functionals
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


def _likelihood_ratio_tests(fitted: Tested, data: Dataset) -> dict[str, Test]:
    """Test each term that has a penalised part with something to explain."""
    estimate, subspaces = fitted.estimate, data.design.subspaces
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
    tests = {}
    for term, effect in borrowed.items():
        advance("tests")
        ratio = LikelihoodRatio(model, estimate, search, scale, term, effect, averages or ())
        tests[term] = ratio.test(posterior)
    return tests


def _wald_functionals(fitted: Tested, data: Dataset, term: str) -> Functionals:
    """Without an intercept, a term's columns may span a constant, which is not in its effect."""
    posterior, points = fitted.estimate.posterior, data.survey.points
    if data.design.schema.formula.intercept and not _borrowed(fitted, term).summands:
        return parametric.of_term(posterior, term, None, (), points)
    return parametric.of_term(posterior, term, fitted.effects[term], fitted.averages or (), points)


def _rounding(fitted: Tested) -> float:
    """Return a sum of squares that rounding in the working response could account for."""
    data, estimate = fitted.observed("anova()").data, fitted.estimate
    sample = data.survey.sample
    if not estimate.likelihood.is_quadratic:
        eta = linear_predictor(estimate.posterior, sample)
        sample = estimate.likelihood.working(replace(sample, eta=eta), observed=False)
    mean_square = float(np.average(sample.y**2, weights=sample.weights))
    return 100 * rounding_floor(mean_square * sample.weights.mean() * data.n)


def conclusions(fitted: Tested) -> Conclusions:
    """Test each term on the fit's quadratic, with any correlation or working weights held still."""
    data, estimate, edf = fitted.observed("anova()").data, fitted.estimate, fitted.edf
    design, tests = data.design, _likelihood_ratio_tests(fitted, data)

    terms = edf.index.tolist()
    plain = [term for term in terms if term not in tests and term in design.column_terms]
    smooths = parametric.smooths_averaged(design)
    averages = (fitted.averages or ()) if smooths.summands else ()
    coefficients, *found = fitted.estimates(
        [
            parametric.coefficients(estimate.posterior, smooths, averages),
            *(_wald_functionals(fitted, data, term) for term in plain),
        ]
    )
    least = _rounding(fitted) / estimate.scale
    for term, own in zip(plain, found, strict=True):
        if len(own.values) and (test := own.f_test())[0] > least:
            tests[term] = test

    rows = np.reshape([tests.get(term, _NO_EFFECT) for term in terms], (-1, 2))
    table = pd.DataFrame(np.column_stack([edf.to_numpy(), rows]), edf.index, _COLUMNS)
    names = [name for part in parametric.parametric_parts(design) for name in part.columns]
    return Conclusions(table, coefficients.table(names))
