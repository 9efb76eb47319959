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
from ssanova._constraints.regions import Region
from ssanova._data.clusters import snapshot, with_clusters
from ssanova._data.intake import arguments_as_columns
from ssanova._data.series.ar1 import AR1
from ssanova._data.series.neighbours import Series
from ssanova._data.tables.conversion import is_dask
from ssanova._data.tables.frames import as_table, header_of
from ssanova._design.observed import Observed
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior
from ssanova._fitting.estimate import Settings
from ssanova._fitting.estimator import Watcher
from ssanova._fitting.steering.route import ENGINES
from ssanova._formula.formulas import Formulas
from ssanova._inference.automatic import automatically_fitted
from ssanova._inference.checks.report import with_warnings
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import fitted_model, jointly_fitted
from ssanova._likelihoods.families.rates import Cox
from ssanova._messages import choose, progress_bar
from ssanova._model import fit_arguments, reading
from ssanova._model.specification import Specification, as_context, require_one_response
from ssanova._objectives.mode import loss_tolerance
from ssanova._optimize.options import Step, make_search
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
    family : str, statsmodels family, Quantile, ZeroInflated or Hurdle
        "gaussian", "binomial", "poisson", "gamma", "negativebinomial", "quasibinomial",
        "quasipoisson", "inversegaussian", "tweedie", "beta", "t" or "ordinal". For the response
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, "cox" or "hazard". With a predictor
        for each parameter, "lognormal", "weibull", "betabinomial", "gev", "shash", "bct",
        "multinomial", a `ZeroInflated` or a `Hurdle`. A continuous family also takes the censored
        responses ``Interval(lower, upper)`` and ``Surv(time, event)``. A `Quantile` assumes no
        distribution.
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
        context = as_context(context)
        constraints, series = as_constraints(constraints), Series.of(errors)
        weights, sampling, arrays = arguments_as_columns(weights, sampling_weights, response)
        header = header_of(frame := as_table(data))
        taken = [weights, sampling, *(series.columns if series else ())]
        formulas = Formulas.of(formula, variance, varying, select, header, taken, context)
        spec = Specification.of(formulas, family, series, context)
        require_one_response(spec.formulas.main, response)
        self._parts: dict[str, bool | str] = spec.parts | {
            "sampling": sampling is not None,
            "constraints": bool(constraints),
            "operator": operator is not None,
            "arrays": bool(arrays),
            "dask": is_dask(data),
        }
        require_supported(self._parts)

        schema, formulas = reading.with_candidates(frame, header, spec, context)
        missing = choose("missing", missing, ["drop", "raise"])
        outcome = reading.outcome_of(spec, schema, header, weights, missing)
        outcome = replace(outcome, sampling=sampling, series=spec.series)
        self._frame, self._main = snapshot(frame), formulas.main
        with progress_bar():
            read = reading.read_rows(
                spec.family, frame, schema, outcome, arrays, formulas.main, operator
            )
            self._observed = observed = read.observed
            spread, distribution = formulas.variance, spec.distribution
            self._of_variance = observed.data.under(spread) if spread else None
            self._joint = distribution and reading.predictors_of(distribution, observed, formulas)

        self._family, self._facts = reading.suited_family(read), reading.facts_of(read)
        self._likelihood = reading.likelihood_of(self._family, observed)
        self._variance_name = spec.variance_name
        reading.require_spare_rows(observed.data, self._family)
        self._constraints: tuple[Region, ...] = ()
        if constraints:
            inputs = reading.inputs_of(observed)
            self._constraints = place(constraints, observed.data.design, inputs)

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

        Returns
        -------
        SSANOVAResults

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> model = ssanova.SSANOVA("y ~ s(x2) + s(x3)", data)
        >>> result = model.fit("gcv", smoothing={"s(x3)": 1e-4})
        """
        data, family = self._observed.data, self._family
        given = {"scale": scale, "callback": callback, "smoothing": smoothing, "start": start}
        require_supported(self._parts | {name: x is not None for name, x in given.items()})
        k, resolve = len(data.design.subspaces), partial(fit_arguments.subspaces_named, data.design)
        if scale is None and str(method).lower() != "gcv":
            scale = family.scale
        if tol is None and isinstance(family, Cox) and not k:
            tol = _COX_TOL
        search = make_search(
            data.n, k, resolve, method=method, algorithm=algorithm, alpha=alpha, scale=scale,
            smoothing=smoothing, start=start, tol=tol, maxiter=maxiter,
            least_default_tol=loss_tolerance(data.n) if self._has_many_passes else 0.0,
        )  # fmt: skip
        fit_arguments.require_whole_groups(data.design, search.fixed)
        fit_arguments.require_one_choice(data.design, search.fixed)
        ranks = fit_arguments.as_ranks(data.design, rank)
        engine = choose("engine", engine, ["auto", *ENGINES])
        cov_type = fit_arguments.as_cov_type(cov_type, groups, self._facts.is_sampled)

        asked = [search.method, search.algorithm, engine]
        if np.isfinite(ranks).any() or (rank is not None and self._parts["automatic"]):
            asked.append("rank")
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
            fitted = self._fit(observed, settings, self._watcher(callback))
            return SSANOVAResults(with_warnings(fitted, self._checks_its_fits))

    def _fit(self, observed: Observed, settings: Settings, watch: Watcher | None) -> FittedModel:
        facts = self._facts
        if self._parts["automatic"]:
            joint = self._joint or (None, [])
            return automatically_fitted(observed, self._main, settings, facts, *joint)
        if self._joint:
            return jointly_fitted(observed, settings, facts, *self._joint)
        variance, name = self._of_variance, self._variance_name
        return fitted_model(observed, settings, facts, variance, watch, name)

    @property
    def _has_many_passes(self) -> bool:
        """Whether each step of its search passes over the rows, so that a tight one is costly."""
        spacing = self._facts.series and self._facts.series.spacing
        is_uneven = spacing and spacing.gaps is None and self._likelihood.parameters
        return bool(not self._likelihood.is_quadratic or self._joint or is_uneven)

    @property
    def _is_plain(self) -> bool:
        """Whether it has one predictor, whose terms are as written and have no constraints."""
        others = "joint", "variance", "sampling", "constraints", "automatic"
        return not any(self._parts[part] for part in others)

    @property
    def _default_settings(self) -> Settings:
        """The settings of ``fit()`` without arguments, for a plain model."""
        design = self._observed.data.design
        return Settings.automatic(self._likelihood, design, scale=self._family.scale)

    def _watcher(self, callback: Callable[[Step], Any] | None) -> Watcher | None:
        """Wrap the caller's callback in the function that a fit calls after each step."""
        require_callback(callback)
        if callback is None:
            return None
        iterations = count()

        def watch(score: float, posterior: Posterior) -> None:
            callback(Step(next(iterations), score, partial(self._means, posterior)))

        return watch

    def _means(self, posterior: Posterior) -> pd.Series:
        """Return the fitted means at one step of the search, for a callback that asks for them."""
        table = self._observed.in_memory("A callback's fitted")
        eta = linear_predictor(posterior, table.rows)
        return pd.Series(self._family.link.mean(eta), table.index)


class InnerModel(SSANOVA):
    """A model that is fitted as one step of another estimator.

    It gives no warnings about its assumptions, which are not those of the user's model.
    """

    _checks_its_fits = False
