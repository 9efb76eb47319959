"""A fitted model, as inference, plots, the summary and saved files see it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import cast

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.profiles import ColumnProfile, profiles_of
from ssanova._data.responses.outcome import Outcome
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._design.effects import INTERCEPT, Averages, Effect, effects_of
from ssanova._design.observed import Observed
from ssanova._design.principal_axes import PrincipalAxes, covariances
from ssanova._engines.posterior import with_eta
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting import repose
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.joint.fit import Joint
from ssanova._fitting.joint.process import first_alone
from ssanova._fitting.nested import NestedModels
from ssanova._formula.terms import Automatic
from ssanova._inference.digest import Digest
from ssanova._inference.distribution.laws import JointLaw
from ssanova._inference.estimates import parametric
from ssanova._inference.estimates.hyperparameters import (
    Hyperparameters,
    random_terms,
    without_intervals,
)
from ssanova._inference.estimates.level_means import LevelMeans
from ssanova._inference.estimates.tuned import after_tuning, with_tuned
from ssanova._inference.estimates.uncertainty import ParameterCovariance, Sensitivity
from ssanova._inference.facts import PREFIXES, Facts
from ssanova._inference.hypotheses import anova
from ssanova._inference.hypotheses.correlation import is_uncertain, with_uncertain_correlation
from ssanova._inference.hypotheses.tested import Conclusions, Test
from ssanova._inference.hypotheses.wald import Estimates, Functionals, estimates
from ssanova._inference.predictions import explanation
from ssanova._inference.residuals.deletions import Deletions
from ssanova._inference.residuals.goodness import (
    Goodness,
    goodness,
    joint_goodness,
    latent_goodness,
    partial_goodness,
    quantile_goodness,
)
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.joint import Profile
from ssanova._likelihoods.latent.integral import Integral
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._likelihoods.links import Link
from ssanova._likelihoods.partial import Partial
from ssanova._likelihoods.weights import population
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, progress_bar
from ssanova._objectives.information import Information
from ssanova._optimize.options import to_theta
from ssanova._optimize.search import Search


@dataclass
class _KeptMatrices:
    """How many blocks of `keeping_matrices` are open, and the model that they share."""

    blocks: int = 0
    model: WorkingModel | None = None


@dataclass(frozen=True, eq=False)
class FittedModel:
    """An estimate, with what was asked for and the observations that it was fitted to.

    A model that was saved without its rows has a ``digest`` in place of ``observations``. Whatever
    takes a pass over the rows is computed on first use and kept, so callers must not change it.
    ``variance`` is the fit of any model for the error variance, which is then in the rows' weights.
    With several predictors this is the fit of the first, and the ``others`` share its ``joint``.
    Each of those has this fit as its ``first``.
    """

    estimate: Estimate
    settings: Settings
    facts: Facts
    observations: Observed | None
    digest: Digest | None = None
    variance: "FittedModel | None" = None
    joint: Joint | None = None
    others: tuple["FittedModel", ...] = ()
    first: "FittedModel | None" = field(default=None, repr=False)
    _kept: _KeptMatrices = field(default_factory=_KeptMatrices, init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "others", tuple(replace(fit, first=self) for fit in self.others))

    @property
    def further(self) -> tuple["FittedModel", ...]:
        """The fits of all the predictors but the first, among which is any ``variance``."""
        return (self.variance,) if self.variance else self.others

    @property
    def _by_prefix(self) -> dict[str, "FittedModel"]:
        """The fits of the other predictors, by what begins the names of their terms."""
        names = (PREFIXES.get(other.facts.response, other.facts.response) for other in self.further)
        return {f"{name}: ": other for name, other in zip(names, self.further, strict=True)}

    def owner(self, term: str) -> tuple["FittedModel", str]:
        """Return the fit that a term belongs to, and the term as that fit spells it."""
        for prefix, other in self._by_prefix.items():
            if isinstance(term, str) and term.startswith(prefix):
                return other, term.removeprefix(prefix)
        return self, term

    def with_others(self, table: Callable[["FittedModel"], pd.DataFrame]) -> pd.DataFrame:
        """Return a copy of a table of this fit, followed by that of each other predictor."""
        tables = (table(fit).add_prefix(prefix, 0) for prefix, fit in self._by_prefix.items())
        more = [each for each in tables if len(each)]
        return pd.concat([table(self), *more]) if more else table(self).copy()

    @property
    def family_name(self) -> str:
        return (self.joint.distribution if self.joint else self.estimate.family).name

    @property
    def searches(self) -> list[Automatic]:
        """The ``auto()`` of each predictor that has one."""
        return [*filter(None, (f.design.schema.formula.automatic for f in (self, *self.others)))]

    @property
    def whole(self) -> "FittedModel":
        """The fit that has all the predictors."""
        return self

    @cached_property
    def law(self) -> JointLaw | None:
        """The fitted distribution, if it has several predictors."""
        posteriors = tuple(fit.estimate.posterior for fit in (self, *self.others))
        return JointLaw(self.joint.distribution, posteriors) if self.joint else None

    @property
    def design(self) -> Design:
        """The terms of the model, with their unpenalised columns and penalised subspaces."""
        return self.estimate.posterior.design

    @cached_property
    def effects(self) -> dict[str, Effect]:
        """The effect of the intercept, and of each term that is neither random nor an offset."""
        return effects_of(self.design)

    def bare(self) -> "FittedModel":
        """Return the fit without its observations, which can still predict."""
        others = tuple(fit.bare() for fit in self.others)
        variance = self.variance and self.variance.bare()
        return replace(self, observations=None, others=others, variance=variance)

    # The observations

    @property
    def nobs(self) -> int:
        return self.facts.cases or self.estimate.n

    @property
    def is_relative(self) -> bool:
        """Whether only ratios of its means have a meaning, as in a Cox model."""
        return isinstance(self.estimate.likelihood, Partial)

    def require_responses(self, asked: str) -> None:
        """Refuse a feature that has no meaning for a rate of events."""
        if (family := self.estimate.family).is_rate:
            raise SSANOVAError(
                f"{asked} does not support the {family.name} family, whose rows are not single "
                "responses. To judge the fit, use its martingale residuals in resid, or compare()."
            )

    def require_one_predictor(self, asked: str) -> None:
        """Refuse a feature that rests on a mean and a variance function."""
        if isinstance(self.estimate.likelihood, Profile):
            raise SSANOVAError(
                f"{asked} does not support a fit with several predictors. To judge the fit, use "
                "resid_quantile, check() or plot_residuals()."
            )

    @property
    def outcome(self) -> Outcome | None:
        """The reader of the response, unless an earlier release saved the model without it."""
        return self.digest.outcome if self.digest else self.observed("This result").outcome

    def observed(self, asked: str) -> Observed:
        """Return the observations. If there are none, refuse the feature that ``asked`` names."""
        if self.observations is None:
            raise SSANOVAError(
                f"{asked} needs the rows of the fit, and this model was saved without them. Save "
                "it with rows=True or, if the method has a data argument, pass that."
            )
        return self.observations

    def population(self, asked: str) -> Dataset:
        """Return the caller's rows with the weights that they have in an average."""
        return population(self.observed(asked).cases, self.estimate.family)

    @cached_property
    def with_eta(self) -> Dataset:
        """The observations with their linear predictor."""
        with progress_bar():
            return with_eta(self.observed("This result").data, self.estimate.posterior)

    @property
    def family_eta(self) -> Dataset | None:
        """`with_eta` if the likelihood's quadratic depends on η, and otherwise None."""
        return None if self.estimate.likelihood.is_quadratic else self.with_eta

    @property
    def is_correlated(self) -> bool:
        return self.estimate.likelihood.correlation is not None

    @property
    def process(self) -> Latent | None:
        """The likelihood of any latent process."""
        likelihood = self.joint.process if self.joint else self.estimate.likelihood
        return likelihood if isinstance(likelihood, Latent) else None

    @cached_property
    def alone(self) -> "FittedModel":
        """The fit of the first predictor and its process, with any other predictors held still."""
        if not (self.joint and self.joint.process):
            return self
        observed = self.observed("This result")
        estimates = [fit.estimate for fit in (self, *self.others)]
        data, estimate = first_alone(observed.data, estimates, self.joint, self.facts.response)
        return FittedModel(estimate, self.settings, self.facts, observed.of(data))

    @cached_property
    def integral(self) -> Integral:
        """What the rows say of a latent process, at the fit."""
        return cast(Latent, self.alone.process).integral(self.alone.with_eta.rows)

    @property
    def quadratic(self) -> Quadratic:
        """The sum of squares of which the posterior is the penalised minimum."""
        data = self.family_eta or self.observed("This result").data
        return self.estimate.likelihood.quadratic(data)

    @contextmanager
    def keeping_matrices(self) -> Iterator[None]:
        """Keep the result of `cheapest` within this block, as it is too large to keep for good."""
        self._kept.blocks += 1
        try:
            yield
        finally:
            self._kept.blocks -= 1
            if not self._kept.blocks:
                self._kept.model = None

    def cheapest(self) -> WorkingModel:
        """Return the quadratic, posed in the cheapest form that is accurate at the fit's θ."""
        model = self._kept.model or repose.cheapest(self.estimate, self.quadratic)
        if self._kept.blocks:
            self._kept.model = model
        return model

    @property
    def nested(self) -> NestedModels | None:
        """The models without some of its terms, unless a process lies beside several predictors."""
        fits = (whole := self.first or self), *whole.others
        if whole.joint and whole.process:
            return None
        sets = tuple(fit.observed("This result").data for fit in fits)
        distribution = whole.joint.distribution if whole.joint else None
        return NestedModels(sets, whole.settings, distribution, fits.index(self))

    @property
    def working(self) -> Dataset:
        """The independent Gaussian rows whose sum of squares is the `quadratic`."""
        return self.quadratic.independent

    @property
    def independent_with_eta(self) -> Dataset:
        """The observations, decorrelated if need be, with their linear predictor."""
        if self.is_correlated:
            return with_eta(self.working, self.estimate.posterior)
        return self.with_eta

    @cached_property
    def deletions(self) -> Deletions:
        """What leaving out each row would do to the fit. The rows must be in memory."""
        self.require_responses("hat_diag")
        self.require_one_predictor("hat_diag")
        self.observed("hat_diag").in_memory("hat_diag")
        with progress_bar():
            return Deletions.of(self.estimate, self.quadratic, self.with_eta.rows.eta)

    # What a digest keeps of the observations

    @cached_property
    def goodness(self) -> Goodness:
        """The deviance of the fit and of the null model, and the log likelihood."""
        if self.digest is not None:
            return self.digest.goodness
        estimate = self.estimate
        if self.law:
            data = self.observed("This result").data
            found = joint_goodness(data, self.law, self.settings, self.process)
            if not self.process:
                return found
            return replace(found, deviance=self.integral.deviance, llf=-self.integral.deviance / 2)
        if isinstance(estimate.likelihood, Profile):  # whose fit is that of the first predictor
            return Goodness(np.nan, np.nan, np.nan)
        if isinstance(estimate.family, Pinball):
            return quantile_goodness(self.with_eta, estimate.family.q)
        if isinstance(estimate.likelihood, Latent):
            return latent_goodness(self.with_eta, estimate.likelihood)
        if isinstance(estimate.likelihood, Partial):
            return partial_goodness(self.with_eta, estimate.likelihood)
        return goodness(
            self.independent_with_eta, estimate.family, estimate.scale, self.scale_is_known
        )

    @cached_property
    def averages(self) -> Averages | None:
        """The averages over the rows that define effects; None if a file lacks them."""
        if self.digest is not None:
            return self.digest.averages
        with progress_bar():
            return self.estimate.posterior.averages(self.population("effect()"))

    @cached_property
    def importance(self) -> pd.DataFrame | None:
        """The size of each term's effect over the rows; None if a file lacks it."""
        if self.digest is not None:
            return self.digest.importance
        data = self.population("importance()")
        with progress_bar():
            return explanation.importance(self.estimate.posterior, self.averages or (), data)

    @cached_property
    def penalised_tests(self) -> dict[str, Test]:
        """The tests of the terms that have a penalised part. This needs the rows."""
        with progress_bar():
            found = anova.penalised_tests(self)
        found = {k: (z, after_tuning(self.design, k, p)) for k, (z, p) in found.items()}
        if self.alone is self:
            return found
        others = self.alone.penalised_tests  # which allow for the process, and not for the others
        return {k: max(test, others.get(k, test), key=itemgetter(1)) for k, test in found.items()}

    @property
    def tests(self) -> pd.DataFrame:
        """The tests of all the terms' effects."""
        with self.keeping_matrices():
            return anova.tests(self) if self.digest is None else self.digest.tests

    @property
    def tests_by_level(self) -> pd.DataFrame:
        """The `tests`, and that of each level's curve in a term with ``by=``."""
        with progress_bar(), self.keeping_matrices():
            return anova.with_levels(self, self.tests)

    @cached_property
    def conclusions(self) -> Conclusions:
        """The tests of the terms' effects, and the parametric coefficients."""
        if self.digest is not None:
            return Conclusions(self.digest.tests, self.digest.coefficients)
        with progress_bar(), self.keeping_matrices():
            return anova.conclusions(self)

    @cached_property
    def coefficients(self) -> pd.DataFrame | None:
        """The ``estimate``, ``se`` and ``df`` of each coefficient that the summary shows.

        Some files of Cox models hold a table in which factors took up the level of the smooth
        terms. So a Cox model without its rows reads only the degrees of freedom from its file.
        """
        table = self.conclusions.coefficients
        if table is None or self.digest is None or not self.is_relative:
            return table
        known = self._parameter_covariance(np.zeros(len(self.design.subspaces), dtype=bool))
        posterior, scale = self.estimate.whole_posterior, self.estimate.scale
        (found,) = estimates([anova.coefficients(self)], posterior, scale, self.df, known)
        return found.table(table.index).assign(df=table["df"])

    @cached_property
    def df_params(self) -> Array:
        """The degrees of freedom of each unpenalised coefficient, as in `coefficients`."""
        names = self.design.column_names
        if self.digest is None:
            with progress_bar():
                (found,) = self.estimates([parametric.in_units(self.estimate.posterior)])
            return found.table(names)["df"].to_numpy()
        shown = {} if self.digest.coefficients is None else self.digest.coefficients["df"]
        return np.array([shown.get(name, self.df) for name in names], dtype=float)

    def level_means(self, column: str, which: str) -> Estimates:
        """Return the fit's mean over the rows at each level of a factor, up to a constant."""
        link = self.estimate.family.link if which == "mean" else Link("identity")
        if self.digest is not None and (column, link.name) in self.digest.level_means:
            return self.digest.level_means[column, link.name]
        means = LevelMeans.of(self.estimate.posterior, column, self.profiles[column], link)
        asked = (
            f"contrasts() of over {_limits.SAVED_CONTRASTS} levels, of a mean that depends on "
            "several predictors, or from an earlier release,"
        )
        data = self.population(asked)
        with progress_bar():
            return self.estimates([means.functionals(data)])[0]

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        """How the fit moves with θ; None if the model was saved without that."""
        if self.digest is not None:
            return self.digest.sensitivity
        estimate, theta = self.estimate, self.estimate.posterior.theta
        with progress_bar():
            model, search = repose.as_fitted(estimate, self.quadratic), self.settings.search
            if estimate.active:
                has_scale = not self.scale_is_known
                return Sensitivity.under_constraints(model, estimate, search, has_scale)
            found = self._parameter_covariance(np.ones(len(theta), dtype=bool))
            return Sensitivity.of(model, estimate.x, found)

    @cached_property
    def hyperparams(self) -> pd.DataFrame:
        """What is estimated beside f and λ, with 95% intervals."""
        if self.digest is None:
            return self.hyperparams_at(0.05)
        if self.digest.hyperparams is None:
            return without_intervals(self.estimate, self.scale_is_known)
        return self.digest.hyperparams

    def hyperparams_at(self, alpha: float) -> pd.DataFrame:
        """Return `hyperparams` with intervals at the level 1 - ``alpha``. This needs the rows."""
        data, search = self.observed("hyperparams").data, self._likelihood_search
        if self.alone is not self:
            return self.alone.hyperparams_at(alpha)
        if self.estimate.sandwich:  # whose likelihood is no guide to their errors
            table = without_intervals(self.estimate, self.scale_is_known, data)
            return with_tuned(table, self.design, np.nan)
        with progress_bar():
            table = Hyperparameters(
                self.estimate, search, data, self.family_eta, self.quadratic, self._information
            ).table(alpha)
        return with_tuned(table, self.design, alpha)

    @cached_property
    def profiles(self) -> dict[str, ColumnProfile]:
        """The range or the levels of each column that the terms read."""
        if self.digest is not None:
            return self.digest.profiles
        observed = self.observed("grid()")
        if observed.table is None:
            return observed.lazy.profiles(self.estimate.family.counts_cases)
        members = self.population("grid()").rows
        weights = members.weights if members.operator is None else None
        return profiles_of(observed.table.frame, self.design.schema, weights)

    def digested(self) -> Digest:
        """Return all that the model needs of its rows, for a file that is to hold none."""
        if self.digest is not None:
            return self.digest
        links = {"identity": "linear", self.estimate.family.link.name: "mean"}
        means: dict[tuple[str, str], Estimates] = {}
        for column, profile in self.profiles.items():
            if 0 < len(profile.levels) <= _limits.SAVED_CONTRASTS:
                with suppress(SSANOVAError):  # it has no contrasts, with its rows or without
                    means |= {(column, k): self.level_means(column, links[k]) for k in links}
        tests, coefficients = self.conclusions
        return Digest(
            goodness=self.goodness,
            tests=tests,
            profiles=self.profiles,
            hyperparams=self.hyperparams,
            coefficients=coefficients,
            averages=self.averages,
            sensitivity=self.sensitivity,
            level_means=means,
            outcome=None if self.estimate.family.is_rate else self.outcome,
            importance=self.importance,
        )

    # Uncertainty

    @property
    def _likelihood_search(self) -> Search:
        """The caller's search or, in place of GCV and UBRE, which are no likelihoods, REML."""
        search = self.settings.search
        method = search.method if search.is_likelihood else "reml"
        return search.by_likelihood(method, self.estimate.family.scale)

    @cached_property
    def _information(self) -> Information:
        """The curvature at the estimate of the likelihood that `_likelihood_search` names."""
        if (estimate := self.estimate).information is not None:
            return estimate.information
        data, model = self.observed("This result").data, self.cheapest()
        objective = repose.objective_at(
            estimate, data, self.family_eta, model, self._likelihood_search, precise=True
        )
        return objective.information(objective(objective.parameters.vector(estimate.x)))

    def _parameter_covariance(self, among: Array) -> ParameterCovariance:
        """Return the covariance of the θ_i that ``among`` marks, and of the scale."""
        theta, angles = self.estimate.posterior.theta, self.estimate.posterior.angles
        if not among.any():
            return ParameterCovariance(np.zeros(len(theta)), np.zeros((0, 1)))
        return ParameterCovariance.of(
            self._information, theta, angles, among, not self.scale_is_known
        )

    def estimates(self, sets: Sequence[Functionals]) -> list[Estimates]:
        """Return the estimates of some sets of functionals, with their degrees of freedom."""
        estimate, terms = self.estimate, [part.term for part in self.design.subspaces]
        random = self._parameter_covariance(np.isin(terms, random_terms(self.design)))
        found = estimates(sets, estimate.model_posterior, estimate.scale, self.df, random)
        if sets and is_uncertain(estimate, 0) and not random.reach.any():
            information, has_scale = self._information, not self.scale_is_known
            data = self.family_eta or self.observed("This result").data
            return with_uncertain_correlation(
                found, [*sets], estimate, data, information, has_scale
            )
        if self.joint and self.process and self.observations:  # whose df allow for the process
            covariances = (each.covariance for each in found)
            return [*map(Estimates.with_covariance, self.alone.estimates(sets), covariances)]
        if estimate.sandwich is None:
            return found
        robust = (functionals.roots(estimate.whole_posterior).covariance for functionals in sets)
        return [*map(Estimates.with_covariance, found, (estimate.scale * V for V in robust))]

    # Degrees of freedom

    @property
    def df_model(self) -> float:
        """tr A, less one for an intercept."""
        return self.estimate.trace - any(part.term == INTERCEPT for part in self.design.fixed)

    @property
    def df_resid(self) -> float:
        """n - tr A, where A is that of all the predictors of a distribution."""
        return self.nobs - (self.total_edf if self.joint else self.estimate.trace)

    @property
    def scale_is_known(self) -> bool:
        """Whether the caller or the family fixed the scale, so that it was not estimated."""
        return bool(self.settings.search.scale or self.estimate.family.scale)

    @property
    def df(self) -> float:
        """The degrees of freedom of the t distribution behind intervals and tests."""
        if sandwich := self.estimate.sandwich:
            return min(sandwich.df, max(self.df_resid, 1.0))
        return np.inf if self.scale_is_known else max(self.df_resid, 1.0)

    @property
    def edf(self) -> pd.Series:
        return pd.Series(self.edf_by_term, name="edf", dtype=float)

    @property
    def edf_by_term(self) -> dict[str, float]:
        """The effective degrees of freedom of each term, which sum to `df_model`."""
        design, estimate = self.design, self.estimate
        terms = [term.label for term in design.schema.formula.terms if "offset" not in term.kinds]
        owners = np.array([part.term for part in design.subspaces], dtype=object)
        edf = estimate.edf.copy()
        for turned, R in PrincipalAxes.of(design).turns(estimate.posterior.angles):
            edf[list(turned)] = R**2 @ edf[list(turned)]  # each axis is shared among the terms
        return {
            term: np.sum(design.column_terms == term)
            + edf[owners == term].sum()
            - estimate.lost_edf(term)
            for term in terms
        }

    # The fit as a whole

    @property
    def rsquared(self) -> float:
        """The share of the null deviance that the fit explains."""
        goodness = self.goodness
        if self.joint:  # Cox and Snell's, which for a Gaussian model is the same
            cases = self.joint.cases
            return float(-np.expm1((goodness.deviance - goodness.null_deviance) / cases))
        rounding = 0.0 if isinstance(self.estimate.family, Pinball) else 1e-6 * self.estimate.scale
        if goodness.null_deviance <= rounding:  # the response is constant
            return 1.0
        return 1 - goodness.deviance / goodness.null_deviance

    @property
    def total_edf(self) -> float:
        """tr A, plus the degrees of freedom of any other predictors, but for a variance's level."""
        more = sum(other.estimate.trace for other in self.further)
        return self.estimate.trace + more - bool(self.variance)

    @property
    def n_parameters(self) -> float:
        """The `total_edf`, each of which counts by any design effect (Lumley and Scott, 2015)."""
        return self.estimate.sandwich.trace if self.estimate.sandwich else self.total_edf

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.goodness.llf + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion. In a survival model, the sample size is the number of events."""
        size = self.facts.events or self.nobs
        return float(-2 * self.goodness.llf + np.log(size) * self.n_parameters)

    # The smoothing

    @property
    def score(self) -> float:
        """The value of the criterion at the chosen smoothing parameters."""
        return float(self.estimate.scores[-1])

    @property
    def subspace_names(self) -> list[str]:
        """The name of each penalised subspace, in the order of θ."""
        return [part.name for part in self.design.subspaces]

    @property
    def smoothing(self) -> pd.Series:
        """λ_i = 1 / (n θ_i), by subspace."""
        values = to_theta(self.estimate.posterior.theta, self.estimate.n)
        return pd.Series(values, self.subspace_names, name="smoothing")

    @property
    def history(self) -> pd.DataFrame:
        """The ``iteration``, ``score`` and each λ_i, with a row for each step of the search."""
        scores = self.estimate.scores
        steps = pd.DataFrame({"iteration": np.arange(len(scores)), "score": scores})
        values = to_theta(self.estimate.thetas, self.estimate.n)
        return pd.concat([steps, pd.DataFrame(values, columns=self.subspace_names)], axis=1)

    @property
    def variances(self) -> pd.Series:
        """The variance of each subspace that belongs to a random effect."""
        design, estimate = self.design, self.estimate
        random = random_terms(design)
        posterior = estimate.whole_posterior
        ratios = covariances(design, posterior.theta, posterior.angles).diagonal()
        values = pd.Series(estimate.scale * ratios, self.subspace_names, name="variance")
        return values.loc[[part.name for part in design.subspaces if part.term in random]]
