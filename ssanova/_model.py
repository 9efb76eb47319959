"""The model that users write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova._arguments import require_callback
from ssanova._constraints.kinds import as_constraints
from ssanova._constraints.placement import place
from ssanova._data.ar1 import AR1
from ssanova._data.censored import Censored
from ssanova._data.classes import Classes
from ssanova._data.clusters import snapshot, with_clusters
from ssanova._data.conversion import is_dask
from ssanova._data.follow_up import FollowUp
from ssanova._data.frames import as_table, header_of
from ssanova._data.intake import Outcome, arguments_as_columns, read_functionals, read_table
from ssanova._data.schema import Schema
from ssanova._data.series import Series
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._design.observed import Observed, observe_lazily
from ssanova._design.rates.survival import observe_survival
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior
from ssanova._fitting.estimate import Settings
from ssanova._fitting.route import ENGINES
from ssanova._formula.parser import parse
from ssanova._formula.survival import as_survival, censoring_call
from ssanova._formula.terms import Formula
from ssanova._formula.variance import variance_formula, with_inputs_of
from ssanova._formula.varying import for_parameters, varying_formulas
from ssanova._inference.checks.report import with_warnings
from ssanova._inference.facts import Facts
from ssanova._inference.fitting import fitted_model, jointly_fitted
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.distributions.table import as_distribution
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.families.rates import Cox, Hazard
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import Predicted, Profile, require_support
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._likelihoods.partial import Partial
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, listing, progress_bar
from ssanova._objectives.mode import loss_tolerance
from ssanova._optimize.options import Step, make_search, per_subspace
from ssanova._results.results import SSANOVAResults
from ssanova._supported import PARTS, require_supported

# The tolerance of a Cox model that has no smoothing to choose. It costs only a step or two more,
# and the coefficients then agree with those of other programs in all their printed digits.
_COX_TOL = 1e-9
_SPAN_POINTS = 257  # evenly spaced values that stand for a numeric column of a Dask frame


class SSANOVA:
    """A smoothing spline ANOVA model.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ s(x1) + s(x2) + s(x1, x2)"``.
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
        For Gaussian errors that are correlated in time, such as ``AR1("day", by="subject")``.
    variance : str, optional
        A formula such as ``"~ s(age) + sex"`` for the logarithm of a Gaussian error variance.
    varying : mapping, optional
        A formula for any other parameter of the family, as in ``{"scale": "~ s(age)"}``.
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
        weights: Any = None,
        sampling_weights: Any = None,
        missing: str = "drop",
        constraints: Sequence[Any] = (),
        operator: Any = None,
        response: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        _require_mapping(context)
        parsed, formulas = parse(formula), varying_formulas(varying)
        censoring = censoring_call(parsed, context or ())
        distribution = as_distribution(family, bool(formulas), bool(censoring))
        family = Predicted.of(distribution) if distribution else as_family(family)
        parsed, strata = _formula_for(family, parsed)
        of_variance = variance_formula(variance)
        constraints, series = as_constraints(constraints), Series.of(errors)
        _require_one_response(parsed, response)
        weights, sampling, arrays = arguments_as_columns(weights, sampling_weights, response)
        self._parts: dict[str, bool | str] = _parts_of_likelihood(family, series) | {
            "joint": _joint_name(distribution, formulas, censoring),
            "variance": variance is not None,
            "sampling": sampling is not None,
            "constraints": bool(constraints),
            "operator": operator is not None,
            "bar": any(each.correlated for each in (parsed, *formulas.values())),
            "arrays": bool(arrays),
            "dask": is_dask(data),
        }
        require_supported(self._parts)

        header = header_of(frame := as_table(data))
        inputs = with_inputs_of(parsed, of_variance, *formulas.values())
        schema = Schema.of(inputs, header, dict(context or {}))
        missing = choose("missing", missing, ["drop", "raise"])
        if distribution:
            outcome = _joint_outcome(distribution, censoring, schema, header, weights, missing)
        else:
            outcome = _outcome(family, schema, header, weights, missing, series, strata)
        outcome, self._frame = replace(outcome, sampling=sampling), snapshot(frame)
        with progress_bar():
            if isinstance(outcome, FollowUp):
                read = _read_survival(family, frame, schema, outcome, arrays)
            else:
                read = _read_responses(family, frame, schema, outcome, arrays, parsed, operator)
            self._observed = observed = read.observed
            self._of_variance = observed.data.under(of_variance) if of_variance else None
            self._joint = distribution and _predictors(distribution, observed, parsed, formulas)

        self._family, self._facts = _suited_family(read), _facts(read)
        self._likelihood = _likelihood(self._family, observed)
        _require_spare_rows(observed.data, self._family)
        self._constraints = (
            place(constraints, observed.data.design, _inputs(observed)) if constraints else ()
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
            1e-8 up to 400 rows and then 5e-7 n, up to 1e-3. A family's default is at least 1e-5,
            and rises to 0.02 for many rows. Under "gu-wahba" it is the paper's ε_A.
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
        require_supported(
            self._parts | {"scale": scale is not None, "callback": callback is not None}
        )
        if scale is None and str(method).lower() != "gcv":
            scale = family.scale
        is_exact = family.is_linear and not self._joint  # as its search needs no passes
        tol = _COX_TOL if tol is None and isinstance(family, Cox) and not k else tol
        search = make_search(
            data.n, k, resolve, method=method, algorithm=algorithm, alpha=alpha, scale=scale,
            smoothing=smoothing, start=start, tol=tol, maxiter=maxiter,
            least_default_tol=0.0 if is_exact else loss_tolerance(data.n),
        )  # fmt: skip
        _require_whole_groups(data.design, search.fixed)
        ranks = per_subspace("rank", rank, k, resolve)
        if np.any(np.nan_to_num(ranks, posinf=0.5) % 1):
            raise SSANOVAError(f"rank= must be whole numbers, not {rank!r}.")
        engine = choose("engine", engine, ["auto", *ENGINES])
        asked = [search.method, search.algorithm, engine]
        if np.isfinite(ranks).any():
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
            if self._joint:
                fitted = jointly_fitted(observed, settings, self._facts, *self._joint)
            else:
                fitted = fitted_model(observed, settings, self._facts, self._of_variance, watch)
            return SSANOVAResults(with_warnings(fitted, self._checks_its_fits))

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


def _formula_for(family: Family, formula: Formula) -> tuple[Formula, list[str]]:
    """Return the formula as the family reads it, and the strata of a survival model."""
    if not family.is_rate:
        return formula, []
    formula, strata = as_survival(formula)
    if isinstance(family, Cox):
        formula = replace(formula, intercept=True)  # for the factors' coding
    return formula, strata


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
        "quantile": isinstance(family, Pinball) and family.label,
        "errors": series is not None,
        "estimated rho": series is not None and series.errors.rho is None,
    }


def _outcome(
    family: Family,
    schema: Schema,
    header: list[Any],
    weights: str | None,
    missing: str,
    series: Series | None,
    strata: list[str],
) -> Outcome:
    """Return the reader of the response and the weights."""
    if family.is_rate:
        return FollowUp.from_formula(schema, header, strata, weights, missing)
    is_ordinal = isinstance(family, Ordinal)
    return Outcome.of(schema, header, weights, missing, family.has_trials, series, is_ordinal)


def _joint_name(distribution: Distribution | None, varying: Mapping[str, Any], call: str) -> str:
    """Return what a message is to call a model with several predictors; or nothing for others."""
    if distribution is None:
        return ""
    return "varying=" if varying else f"{call}()" if call else f"the {distribution.name} family"


def _joint_outcome(
    distribution: Distribution,
    call: str,
    schema: Schema,
    header: list[Any],
    weights: str | None,
    missing: str,
) -> Outcome:
    """Return the reader of the response of several predictors, which may be in a censoring call."""
    if call:
        return Censored.from_call(call, schema, header, weights, missing)
    outcome = Outcome.of(schema, header, weights, missing, distribution.has_trials, None, False)
    return Classes.like(outcome) if isinstance(distribution, Multinomial) else outcome


def _predictors(
    distribution: Distribution, observed: Observed, first: Formula, varying: Mapping[str, Formula]
) -> tuple[Distribution, list[Dataset]]:
    """Return the distribution of these responses, and the rows with each other design."""
    data, outcome = observed.data, observed.outcome
    distribution = distribution.with_labels(outcome.response[0].levels)
    names = [predictor.name for predictor in distribution.predictors[1:]]
    shared = first if isinstance(distribution, Multinomial) else None
    formulas = for_parameters(varying, names, distribution.name, shared)
    require_support(distribution, data, outcome.label)
    others = [*map(data.under, formulas)]
    if (
        data.n <= (fixed := sum(each.n_fixed for each in (data, *others)))
        and not distribution.counts_cases
    ):
        raise SSANOVAError(
            f"There are too few usable rows, {data.n}, for {fixed} unpenalised coefficients in all "
            "the predictors. Use more rows or fewer terms."
        )
    return distribution, others


class _Reading(NamedTuple):
    """The usable rows, their family, and how many others lack a value or have no weight."""

    observed: Observed
    family: Family
    absent: int
    weightless: int


def _read_survival(
    family: Family, frame: Any, schema: Schema, outcome: FollowUp, arrays: dict[str, Any]
) -> _Reading:
    """Read times to events. They also give a hazard its intervals."""
    is_cox = isinstance(family, Cox)
    observed, edges = observe_survival(frame, schema, outcome, arrays, is_cox)
    if not is_cox:
        family = Hazard(family.link, outcome.stop.columns[0], edges)
    assert observed.table is not None
    return _Reading(observed, family, observed.table.absent, observed.table.weightless)


def _read_responses(
    family: Family,
    frame: Any,
    schema: Schema,
    outcome: Outcome,
    arrays: dict[str, Any],
    formula: Formula,
    operator: Any,
) -> _Reading:
    """Read rows for a design of the ``formula``, which lacks any inputs of the variance alone."""
    if is_dask(frame):
        observed, absent, weightless = observe_lazily(frame, schema, outcome, formula)
        return _Reading(observed, family, absent, weightless)
    read = read_table if operator is None else partial(read_functionals, operator=operator)
    schema, outcome, table = read(frame, schema, outcome, arrays)
    data = Dataset.of(replace(schema, formula=formula), table.rows)
    return _Reading(Observed(data, outcome, table), family, table.absent, table.weightless)


def _suited_family(read: _Reading) -> Family:
    """Refuse responses outside the family's range, and return it as suited to the rest."""
    data, outcome = read.observed.data, read.observed.outcome
    lowest, highest = data.summary.extent.ranges[None]
    read.family.check_response(lowest, highest, outcome.label)
    return read.family.suited_to(data, outcome.response[0].levels)


def _facts(read: _Reading) -> Facts:
    outcome = read.observed.outcome
    levels = outcome.response[0].levels
    success = levels[-1] if levels and outcome.binomial else None
    facts = Facts(outcome.label, success, read.absent, read.weightless, outcome.series)
    facts = replace(facts, sampling=outcome.sampling)
    if not read.family.is_rate:
        return facts
    rows = read.observed.cases.rows
    return replace(facts, cases=len(rows), events=int(rows.y.sum()))


def _likelihood(family: Family, observed: Observed) -> Likelihood:
    """Return the partial likelihood of a Cox model, or that of AR(1) or of independent rows."""
    if isinstance(family, Cox):
        return Partial.of(family, observed.data)
    if isinstance(family, Predicted):
        return Profile(family)
    if (series := observed.outcome.series) is None or series.spacing is None:
        return Independent(family)
    return Autoregressive.of(family, series.spacing, series.errors.rho)


def _require_spare_rows(data: Dataset, family: Family) -> None:
    """Refuse a saturated model, unless its family has no spread to estimate."""
    if data.n == data.n_fixed and (family.scale is None or family.parameters):
        raise SSANOVAError(
            f"There are too few usable rows, {data.n}, for {data.n_fixed} unpenalised coefficients "
            "and the error variance. Use more rows or fewer terms."
        )


def _inputs(observed: Observed) -> pd.DataFrame:
    """Return the inputs, or for a Dask frame a stand-in with the same ranges and levels."""
    if observed.table is not None:
        return observed.table.frame
    spans = {name: pd.Series(p.span(_SPAN_POINTS)) for name, p in observed.lazy.profiles().items()}
    rows = np.arange(max(map(len, spans.values()), default=1))
    return pd.DataFrame({name: span.array[rows % len(span)] for name, span in spans.items()}, rows)


def _require_whole_groups(design: Design, fixed: Array) -> None:
    """Refuse a ``smoothing=`` that fixes only some of a group of correlated random effects."""
    for group in design.correlated:
        if len({*np.isnan(fixed[list(group.subspaces)])}) > 1:
            raise SSANOVAError(
                f"{listing([design.subspaces[i].name for i in group.subspaces])} correlate, so "
                "their smoothing parameters belong to principal axes. Give smoothing= for all of "
                "them or for none, or write '||' for effects that do not correlate."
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
