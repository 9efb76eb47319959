"""Read the rows of a model, and learn its likelihood from them."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.intake import read_functionals, read_table
from ssanova._data.responses.censored import Censored
from ssanova._data.responses.classes import Classes
from ssanova._data.responses.follow_up import FollowUp
from ssanova._data.responses.outcome import Outcome
from ssanova._data.schema import Schema
from ssanova._data.tables.conversion import is_dask
from ssanova._data.tables.frames import select
from ssanova._data.variables.candidates import Candidate, candidates_of, largest_factor
from ssanova._data.variables.variable import Context
from ssanova._design.dataset import Dataset
from ssanova._design.observed import Observed, observe_lazily
from ssanova._design.rates.survival import observe_survival
from ssanova._formula.automatic import with_random_effect
from ssanova._formula.formulas import Formulas
from ssanova._formula.names import identifier
from ssanova._formula.terms import Formula
from ssanova._formula.varying import for_parameters
from ssanova._inference.facts import Facts
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.rates import Cox, Hazard
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import Predicted, Profile, require_support
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._likelihoods.partial import Partial
from ssanova._messages import SSANOVAError
from ssanova._model.specification import Specification

_SPAN_POINTS = 257  # evenly spaced values that stand for a numeric column of a Dask frame


def with_candidates(
    frame: Any, header: list[Any], spec: Specification, context: Context
) -> tuple[Schema, Formulas]:
    """Return the schema of all the formulas, with the variables that ``auto()`` may choose from.

    Where the engine can eliminate it, the factor with too many levels for that is a random effect.
    """
    formulas = spec.formulas
    searched = [name for f in formulas if f.automatic for name in f.automatic.columns]
    if not searched:
        return Schema.of(formulas.joined, header, context), formulas
    columns, groups = select(frame, [*dict.fromkeys(searched)]), {}
    main, is_dense = formulas.main, spec.distribution or isinstance(spec.family, Cox)
    offered = main.automatic.columns if main.automatic and not is_dense else ()
    if offered and (name := largest_factor(columns, offered)):
        formulas = replace(formulas, main=with_random_effect(main, name))
        groups[f"re({identifier(name)})"] = Candidate.of(name, grouping=True)
    schema = Schema.of(formulas.joined, header, context)
    variables = candidates_of(columns) | schema.variables | groups
    return replace(schema, variables=variables), formulas


def outcome_of(
    spec: Specification, schema: Schema, header: list[Any], weights: str | None, missing: str
) -> Outcome:
    """Return the reader of the response and the weights."""
    family, distribution = spec.family, spec.distribution
    if family.is_rate:
        return FollowUp.from_formula(schema, header, spec.strata, weights, missing)
    if distribution and spec.censoring:
        return Censored.from_call(spec.censoring, schema, header, weights, missing)
    has_trials, is_ordinal = (distribution or family).has_trials, isinstance(family, Ordinal)
    outcome = Outcome.of(schema, header, weights, missing, has_trials, is_ordinal)
    return Classes.like(outcome) if isinstance(distribution, Multinomial) else outcome


def predictors_of(
    distribution: Distribution, observed: Observed, given: Formulas
) -> tuple[Distribution, list[Dataset]]:
    """Return the distribution of these responses, and the rows with each other design."""
    data, outcome = observed.data, observed.outcome
    distribution = distribution.with_labels(outcome.response[0].levels)
    names = [predictor.name for predictor in distribution.predictors[1:]]
    shared = given.main if isinstance(distribution, Multinomial) else None
    formulas = for_parameters(given.varying, names, distribution.name, shared)
    require_support(distribution, data, outcome.label)
    others = [*map(data.under, formulas)]
    fixed = sum(each.n_fixed for each in (data, *others))
    if data.n <= fixed and not distribution.counts_cases:
        raise SSANOVAError(
            f"There are too few usable rows, {data.n}, for {fixed} unpenalised coefficients in all "
            "the predictors. Use more rows or fewer terms."
        )
    return distribution, others


class Reading(NamedTuple):
    """The usable rows, their family, and how many others lack a value or have no weight."""

    observed: Observed
    family: Family
    absent: int
    weightless: int


def _read_survival(
    family: Family, frame: Any, schema: Schema, outcome: FollowUp, arrays: dict[str, Any]
) -> Reading:
    """Read times to events. They also give a hazard its intervals."""
    is_cox = isinstance(family, Cox)
    observed, edges = observe_survival(frame, schema, outcome, arrays, is_cox)
    if not is_cox:
        family = Hazard(family.link, outcome.stop.columns[0], edges)
    assert observed.table is not None
    return Reading(observed, family, observed.table.absent, observed.table.weightless)


def read_rows(
    family: Family,
    frame: Any,
    schema: Schema,
    outcome: Outcome,
    arrays: dict[str, Any],
    formula: Formula,
    operator: Any,
) -> Reading:
    """Read rows for a design of the ``formula``, which lacks any inputs of the variance alone."""
    if isinstance(outcome, FollowUp):
        return _read_survival(family, frame, schema, outcome, arrays)
    if is_dask(frame):
        observed, absent, weightless = observe_lazily(frame, schema, outcome, formula)
        return Reading(observed, family, absent, weightless)
    reader = read_table if operator is None else partial(read_functionals, operator=operator)
    schema, outcome, table = reader(frame, schema, outcome, arrays)
    data = Dataset.of(replace(schema, formula=formula), table.rows)
    return Reading(Observed(data, outcome, table), family, table.absent, table.weightless)


def suited_family(found: Reading) -> Family:
    """Refuse responses outside the family's range, and return it as suited to the rest."""
    data, outcome = found.observed.data, found.observed.outcome
    lowest, highest = data.summary.extent.ranges[None]
    found.family.check_response(lowest, highest, outcome.label)
    return found.family.suited_to(data, outcome.response[0].levels)


def facts_of(found: Reading) -> Facts:
    """Return what the summary says of the response and the rows."""
    outcome = found.observed.outcome
    levels = outcome.response[0].levels
    success = levels[-1] if levels and outcome.binomial else None
    facts = Facts(outcome.label, success, found.absent, found.weightless, outcome.series)
    facts = replace(facts, sampling=outcome.sampling)
    if not found.family.is_rate:
        return facts
    rows = found.observed.cases.rows
    return replace(facts, cases=len(rows), events=int(rows.y.sum()))


def likelihood_of(family: Family, observed: Observed) -> Likelihood:
    """Return the partial likelihood of a Cox model, or that of AR(1) or of independent rows."""
    if isinstance(family, Cox):
        return Partial.of(family, observed.data)
    if (series := observed.outcome.series) and series.is_latent:
        remedy = "Add up the rows of longer periods, or fit fewer series at once."
        _limits.require(observed.data.n, _limits.LATENT_ROWS, "Rows with a latent process", remedy)
    if isinstance(family, Predicted):
        return Profile(family)
    if series is None or series.spacing is None:
        return Independent(family)
    errors = Autoregressive.of(family, series.spacing, series.errors.rho)
    return Latent.over(errors) if series.is_latent else errors


def require_spare_rows(data: Dataset, family: Family) -> None:
    """Refuse a saturated model, unless its family has no spread to estimate."""
    if data.n == data.n_fixed and (family.scale is None or family.parameters):
        raise SSANOVAError(
            f"There are too few usable rows, {data.n}, for {data.n_fixed} unpenalised coefficients "
            "and the error variance. Use more rows or fewer terms."
        )


def inputs_of(observed: Observed) -> pd.DataFrame:
    """Return the inputs, or for a Dask frame a stand-in with the same ranges and levels."""
    if observed.table is not None:
        return observed.table.frame
    spans = {name: pd.Series(p.span(_SPAN_POINTS)) for name, p in observed.lazy.profiles().items()}
    rows = np.arange(max(map(len, spans.values()), default=1))
    return pd.DataFrame({name: span.array[rows % len(span)] for name, span in spans.items()}, rows)
