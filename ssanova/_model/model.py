"""The model that users write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from ssanova._arguments import require_callback
from ssanova._constraints.kinds import as_constraints
from ssanova._constraints.placement import place
from ssanova._data.clusters import snapshot, with_clusters
from ssanova._data.intake import arguments_as_columns
from ssanova._data.responses.follow_up import FollowUp
from ssanova._data.series.ar1 import AR1
from ssanova._data.series.neighbours import Series
from ssanova._data.tables.conversion import is_dask
from ssanova._data.tables.frames import as_table, header_of
from ssanova._design.design import Design
from ssanova._design.given_df import given_edf
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior
from ssanova._fitting.estimate import Settings
from ssanova._fitting.route import ENGINES
from ssanova._formula.formulas import Formulas
from ssanova._formula.survival import as_survival, censoring_call
from ssanova._formula.terms import Formula
from ssanova._formula.varying import for_parameters
from ssanova._inference.automatic import automatically_fitted
from ssanova._inference.checks.report import with_warnings
from ssanova._inference.facts import SCALE, VARIANCE
from ssanova._inference.fitting import fitted_model, jointly_fitted
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.gaussian import Gaussian
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.distributions.table import as_distribution
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.families.rates import Cox, Hazard
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.joint import Predicted
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, listing, progress_bar
from ssanova._model import reading
from ssanova._objectives.mode import loss_tolerance
from ssanova._optimize.options import Step, make_search, per_subspace
from ssanova._optimize.search import Search
from ssanova._results.results import SSANOVAResults
from ssanova._supported import PARTS, require_supported

# The tolerance of a Cox model that has no smoothing to choose. It costs only a step or two more,
# and the coefficients then agree with those of other programs in all their printed digits.
_COX_TOL = 1e-9


class SSANOVA:
    """A smoothing spline ANOVA model.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ s(x1) + s(x2) + s(x1, x2)"``, or ``"y ~ auto(.)"`` for the terms that the
        data choose among all the other columns.
    data : DataFrame
        From pandas, polars or Dask; or an Arrow table, or a dict of arrays. It is never changed.
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "gamma", "negativebinomial", "quasibinomial",
        "quasipoisson", "inversegaussian", "tweedie", "beta", "t" or "ordinal". For the response
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, "cox" or "hazard". With a predictor
        for each parameter, "lognormal", "weibull", "betabinomial", "gev", "shash", "bct",
        "multinomial", a `ZeroInflated` or a `Hurdle`. A continuous family also takes the censored
        responses ``Interval(lower, upper)`` and ``Surv(time, event)``.
    errors : AR1, optional
        For errors that are correlated in time, such as ``AR1("day", by="subject")``.
    variance : str, optional
        A formula such as ``"~ s(age) + sex"`` for the logarithm of a Gaussian error variance.
    varying : mapping, optional
        A formula for any other parameter of the family, as in ``{"scale": "~ s(age)"}``.
    select : bool
        Penalise the straight part of every smooth term too, so that a term can vanish.
    weights : str or array_like, optional
        A row's error variance is ``scale / weight``. A row of weight zero is dropped.
    sampling_weights : str or array_like, optional
        How many members of a population each row stands for, in any unit: survey weights, inverse
        probabilities or class weights. The fit then has robust errors.
    missing : {"drop", "raise"}
        What to do with rows that lack a value that the model uses.
    constraints : sequence
        Of `Bounds`, `Monotone`, `Convex`, `Concave` and `LinearConstraint`.
    operator : array or sparse matrix, optional
        W in ``y = W f(data) + error``, with a column for each row of the data.
    response : array_like, optional
        y, for a formula with no left side.
    context : mapping, optional
        Functions and constants for the formula, beyond ``np`` and formulaic's transforms.

    Raises
    ------
    SSANOVAError
        If the formula or the data cannot be used. It is a ``ValueError``.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> result = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
    >>> text = result.summary().as_text()
    """

    __module__ = "ssanova"
    _checks_its_fits = True

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        errors: AR1 | None = None,
        variance: str | None = None,
        varying: Mapping[str, str] | None = None,
        select: bool = False,
        weights: Any = None,
        sampling_weights: Any = None,
        missing: str = "drop",
        constraints: Sequence[Any] = (),
        operator: Any = None,
        response: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        _require_mapping(context)
        constraints, series = as_constraints(constraints), Series.of(errors)
        weights, sampling, arrays = arguments_as_columns(weights, sampling_weights, response)
        header, context = header_of(frame := as_table(data)), dict(context or {})
        taken = [weights, sampling, *(series.columns if series else ())]
        formulas = Formulas.of(formula, variance, varying, select, header, taken, context)
        censoring = censoring_call(formulas.main, context)
        distribution = as_distribution(family, bool(formulas.varying), bool(censoring))
        self._variance_name = VARIANCE
        if (
            series
            and isinstance(distribution, Gaussian)
            and not (series.errors.nugget or censoring)
        ):
            formulas, distribution, self._variance_name = _as_variance(formulas), None, SCALE
        family = Predicted.of(distribution) if distribution else as_family(family)
        formulas, strata = _formulas_for(family, formulas)
        series = reading.series_for(family, distribution, series)
        _require_one_response(formulas.main, response)
        self._parts: dict[str, bool | str] = _parts_of_likelihood(family, series) | {
            "joint": _joint_name(distribution, formulas.varying, censoring),
            "classes": isinstance(distribution, Multinomial),
            "variance": formulas.variance is not None,
            "sampling": sampling is not None,
            "constraints": bool(constraints),
            "lags": any(factor.kind == "lags" for factor in formulas.joined.factors),
            "operator": operator is not None,
            "bar": any(each.correlated for each in (formulas.main, *formulas.varying.values())),
            "df": any(option.name == "df" for option in formulas.joined.options),
            "automatic": any(each.automatic for each in formulas),
            "arrays": bool(arrays),
            "dask": is_dask(data),
        }
        require_supported(self._parts)

        schema, formulas = reading.with_candidates(frame, header, formulas, context, self._parts)
        missing = choose("missing", missing, ["drop", "raise"])
        if distribution:
            outcome = reading.joint_outcome(
                distribution, censoring, schema, header, weights, missing
            )
        else:
            outcome = reading.outcome_of(family, schema, header, weights, missing, strata)
        outcome, self._frame = replace(outcome, sampling=sampling, series=series), snapshot(frame)
        with progress_bar():
            if isinstance(outcome, FollowUp):
                read = reading.read_survival(family, frame, schema, outcome, arrays)
            else:
                main = formulas.main
                read = reading.read_responses(
                    family, frame, schema, outcome, arrays, main, operator
                )
            self._observed = observed = read.observed
            self._of_variance = (
                observed.data.under(formulas.variance) if formulas.variance else None
            )
            self._joint = distribution and reading.predictors_of(distribution, observed, formulas)

        self._family, self._facts = reading.suited_family(read), reading.facts_of(read)
        self._likelihood, self._main = reading.likelihood_of(self._family, observed), formulas.main
        reading.require_spare_rows(observed.data, self._family)
        design = observed.data.design
        self._constraints = (
            place(constraints, design, reading.inputs_of(observed)) if constraints else ()
        )

    def __repr__(self) -> str:
        data = self._observed.cases
        return f"<SSANOVA: {data.design.schema.formula.text}, {data.n:,} observations>"

    def fit(
        self,
        method: str = "reml",
        *,
        engine: str = "auto",
        algorithm: str = "newton",
        alpha: float = 1.0,
        scale: float | None = None,
        rank: Any = None,
        smoothing: Any = None,
        start: Any = None,
        callback: Callable[[Step], Any] | None = None,
        tol: float | None = None,
        maxiter: int = 100,
        progress: bool | None = None,
        cov_type: str | None = None,
        groups: Any = None,
    ) -> SSANOVAResults:
        """Choose the smoothing parameters and fit.

        Parameters
        ----------
        method : {"reml", "gml", "gcv", "ml", "ubre"}
            The criterion, in any letter case. "gml" is "reml".
        engine : {"auto", "exact", "lowrank"}
            "auto" takes the cheaper. On data that both can take, their fits differ by less than a
            tenth of a standard error, as a root mean square.
        algorithm : {"newton", "gu-wahba"}
            The latter is Algorithms 1 and 2 of Gu and Wahba (1988), step for step.
        alpha : float
            Multiplies tr A in GCV and UBRE. ``gss::ssanova`` uses 1.4.
        scale : float, optional
            The error variance, if it is known. Gaussian UBRE needs it.
        rank : int, sequence or mapping, optional
            The low-rank engine's features in each subspace (for each level of any factor), in
            place of the automatic number. It is given as ``smoothing`` is.
        smoothing : float, sequence or mapping, optional
            Fix λ_i: for every subspace, for each in order, or by the name of a subspace or term.
            ``result.smoothing`` is accepted, and ``inf`` drops a subspace.
        start : as ``smoothing``, or "subsample"
            Descend from these λ_i alone, or from those of a fit to a subsample.
        callback : callable, optional
            Called at the start values and after each accepted step, with a record that has
            ``iteration``, ``score`` and ``fitted``. With the low-rank engine or a family, these are
            the steps of the last search, and the calls come when it has ended.
        tol : float, optional
            Stop when a step would gain less than this, on the scale of a deviance: by default
            1e-8 up to 400 rows and then 5e-7 n, up to 1e-3. For a family, or for AR(1) errors at
            uneven times, it is at least 1e-5 and rises to 0.02 for many rows. Under "gu-wahba" it
            is the paper's ε_A.
        maxiter : int
            The most Newton steps in one descent.
        progress : bool, optional
            Show a progress bar. By default one appears on a terminal or in a notebook after 2 s.
        cov_type : {"model", "robust", "cluster"}, optional
            Whose word to take for the noise: the model's, or that of the rows or of the clusters.
            The errors, the tests and the smoothing all follow it. The default is "model", or
            "robust" with ``sampling_weights=``.
        groups : str, list of str or array_like, optional
            The column, or the columns, whose values tell the clusters apart; or those values.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> model = ssanova.SSANOVA("y ~ s(x2) + s(x3)", data)
        >>> result = model.fit("gcv", smoothing={"s(x3)": 1e-4})
        """
        data, family = self._observed.data, self._family
        k, resolve = len(data.design.subspaces), partial(_subspaces_named, data.design)
        given = {"scale": scale, "callback": callback, "smoothing": smoothing, "start": start}
        require_supported(self._parts | {k: value is not None for k, value in given.items()})
        if scale is None and str(method).lower() != "gcv":
            scale = family.scale
        # A search that needs no passes over the rows can afford the tighter tolerance.
        spacing = self._facts.series and self._facts.series.spacing
        is_uneven = spacing and spacing.gaps is None and self._likelihood.parameters
        is_exact = self._likelihood.is_quadratic and not (self._joint or is_uneven)
        tol = _COX_TOL if tol is None and isinstance(family, Cox) and not k else tol
        search = make_search(
            data.n, k, resolve, method=method, algorithm=algorithm, alpha=alpha, scale=scale,
            smoothing=smoothing, start=start, tol=tol, maxiter=maxiter,
            least_default_tol=0.0 if is_exact else loss_tolerance(data.n),
        )  # fmt: skip
        _require_whole_groups(data.design, search.fixed)
        _require_one_choice(data.design, search.fixed)
        ranks = per_subspace("rank", rank, k, resolve)
        if np.any(np.nan_to_num(ranks, posinf=0.5) % 1):
            raise SSANOVAError(f"rank= must be whole numbers, not {rank!r}.")
        engine = choose("engine", engine, ["auto", *ENGINES])
        asked = [search.method, search.algorithm, engine]
        if np.isfinite(ranks).any() or (rank is not None and self._parts["automatic"]):
            asked.append("rank")
        cov_type = _cov_type(cov_type, groups, self._facts.is_sampled)
        robust = cov_type != "model" and f"cov_type={cov_type!r}"
        parts = self._parts | {"robust": "sampling_weights=" if self._facts.is_sampled else robust}
        require_supported(parts | {part: True for part in asked if part in PARTS})
        observed, label = self._observed, ""
        if groups is not None:
            table, label = with_clusters(observed.in_memory("groups="), self._frame, groups)
            observed = replace(observed, table=table)
        settings = Settings(
            self._likelihood, search, engine, ranks, self._constraints, cov_type, label
        )
        with progress_bar(progress):
            watch = self._watcher(callback)
            if self._parts["automatic"]:
                joint = self._joint or (None, [])
                fitted = automatically_fitted(observed, self._main, settings, self._facts, *joint)
            elif self._joint:
                fitted = jointly_fitted(observed, settings, self._facts, *self._joint)
            else:
                variance = self._of_variance, watch, self._variance_name
                fitted = fitted_model(observed, settings, self._facts, *variance)
            return SSANOVAResults(with_warnings(fitted, self._checks_its_fits))

    @property
    def _is_plain(self) -> bool:
        """Whether it has one predictor, whose terms are as written and have no constraints."""
        others = "joint", "variance", "sampling", "constraints", "automatic"
        return not any(self._parts[part] for part in others)

    @property
    def _default_settings(self) -> Settings:
        """The settings of ``fit()`` without arguments, for a plain model."""
        automatic = np.full(len(self._observed.data.design.subspaces), np.nan)
        search = Search("reml", automatic, automatic, scale=self._family.scale)
        return Settings(self._likelihood, search, "auto", automatic)

    def _watcher(self, callback: Callable[[Step], Any] | None) -> Any:
        """Wrap the caller's callback in the function that a fit calls after each step."""
        require_callback(callback)
        if callback is None:
            return None
        iterations = count()

        def watch(score: float, posterior: Posterior) -> None:
            callback(Step(next(iterations), score, partial(self._fitted, posterior)))

        return watch

    def _fitted(self, posterior: Posterior) -> pd.Series:
        """Return the fitted means at one step of the search, for a callback that asks for them."""
        table = self._observed.in_memory("A callback's fitted")
        return pd.Series(
            self._family.link.mean(linear_predictor(posterior, table.rows)), table.index
        )


def _formulas_for(family: Family, formulas: Formulas) -> tuple[Formulas, list[str]]:
    """Return the formulas as the family reads them, and the strata of a survival model."""
    if not family.is_rate:
        return formulas, []
    main, strata = as_survival(formulas.main)
    if isinstance(family, Cox):
        main = replace(main, intercept=True)  # for the factors' coding
    return replace(formulas, main=main), strata


def _as_variance(formulas: Formulas) -> Formulas:
    """Return a Gaussian ``varying=`` as ``variance=``, whose errors may be exactly AR(1)."""
    if formulas.variance is not None:
        require_supported({"joint": "varying=", "variance": True})
    (scale,) = for_parameters(formulas.varying, ["scale"], "gaussian", None)
    return replace(formulas, variance=scale, varying={})


def _require_one_response(formula: Formula, response: Any) -> None:
    if bool(formula.response) == (response is not None):
        raise SSANOVAError("Give the response once: on the left of '~', or as response=.")


def _cov_type(given: str | None, groups: Any, is_sampled: bool) -> str:
    """Return the kind of covariance, which must suit the ``groups`` and any sampling weights."""
    default = "cluster" if groups is not None else "robust" if is_sampled else "model"
    kind = choose("cov_type", default if given is None else given, ["model", "robust", "cluster"])
    if (kind == "cluster") != (groups is not None):
        raise SSANOVAError("Give cov_type='cluster' and groups= together, as in groups='school'.")
    if kind == "model" and is_sampled:
        raise SSANOVAError(
            "With sampling_weights=, the model's own errors are wrong. Leave out cov_type=."
        )
    return kind


def _require_mapping(context: Any) -> None:
    if context is not None and not isinstance(context, Mapping):
        raise SSANOVAError(f"context= must be a dict of names, not {type(context).__name__}.")


def _parts_of_likelihood(family: Family, series: Series | None) -> dict[str, bool | str]:
    """Return which of the `PARTS` the family and the errors use."""
    return {
        "family": not (family.is_linear or isinstance(family, Predicted)) and family.label,
        "own scale": not family.takes_scale and f"the {family.name} family",
        "survival": family.is_rate and f"the {family.name} family",
        "cox": isinstance(family, Cox),
        "hazard": isinstance(family, Hazard),
        "quantile": isinstance(family, Pinball) and family.label,
        "ordinal": isinstance(family, Ordinal),
        "errors": series is not None,
        "latent": series is not None and series.is_latent and _latent_name(series),
        "estimated rho": series is not None and series.errors.rho is None,
    }


def _latent_name(series: Series) -> str:
    return "AR1(nugget=True)" if series.errors.nugget else PARTS["latent"]


def _joint_name(distribution: Distribution | None, varying: Mapping[str, Any], call: str) -> str:
    """Return what a message is to call a model with several predictors; or nothing for others."""
    if distribution is None:
        return ""
    return "varying=" if varying else f"{call}()" if call else f"the {distribution.name} family"


def _require_whole_groups(design: Design, fixed: Array) -> None:
    """Refuse a ``smoothing=`` that fixes only some of a group of correlated random effects."""
    for group in design.correlated:
        if len({*np.isnan(fixed[list(group.subspaces)])}) > 1:
            raise SSANOVAError(
                f"{listing([design.subspaces[i].name for i in group.subspaces])} correlate, so "
                "their smoothing parameters belong to principal axes. Give smoothing= for all of "
                "them or for none, or write '||' for effects that do not correlate."
            )


def _require_one_choice(design: Design, fixed: Array) -> None:
    if twice := [design.subspaces[i].name for i in given_edf(design) if not np.isnan(fixed[i])]:
        raise SSANOVAError(
            f"{twice[0]} has df=, which sets its smoothing. Leave it out of smoothing=."
        )


def _subspaces_named(design: Design, name: Any) -> list[int]:
    """Return the subspace of this name, or those of the term that it spells."""
    if not (found := design.subspaces_named(name)):
        raise SSANOVAError(f"{name} has no penalised part, so it has no smoothing parameter.")
    return found


class InnerModel(SSANOVA):
    """A model that is fitted as one step of another estimator.

    It gives no warnings about its assumptions, which are not those of the user's model.
    """

    _checks_its_fits = False
