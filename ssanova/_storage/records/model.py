"""The two records at the top of a file, whose checks are those that span the whole model."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ssanova._data.intake import Table
from ssanova._data.responses.outcome import Outcome
from ssanova._data.rows import STRATUM, Rows
from ssanova._data.summary import summary_of
from ssanova._design.dataset import Dataset
from ssanova._design.observed import Observed
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._inference.digest import Digest
from ssanova._inference.estimates import coefficients
from ssanova._inference.facts import Facts
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.families.rates import Hazard, Intensity
from ssanova._likelihoods.partial import Partial
from ssanova._linalg import Array
from ssanova._storage import field_types
from ssanova._storage.record import Fields, Record
from ssanova._storage.records.checks import (
    are_finite,
    are_indices,
    check_points,
    require,
    trial_points,
)
from ssanova._storage.records.fit import ConstraintLabel
from ssanova._storage.records.observations import Nodes


def _are_edges(values: Any) -> bool:
    return len(values) > 1 and bool((np.diff(values) > 0).all())


def _check_model(fitted: FittedModel) -> None:
    """Check a density's cells or a hazard's intervals, and compute what every summary shows."""
    family, variables = fitted.estimate.family, fitted.design.schema.variables
    if isinstance(family, Intensity):
        require({*dict(family.edges), *family.factors} <= {*variables}, "the cells")
        require(all(_are_edges(edges) for _, edges in family.edges), "the cells")
        for key, lower, upper, centres, widths in family.warps:
            is_increasing = lower < upper and len(widths) > 0 and (widths > 0).all()
            is_paired = centres.shape == widths.shape == (len(widths),)
            require(key in variables and is_increasing and is_paired, "the warps")
    if isinstance(family, Hazard):
        require(_are_edges(family.edges), "the intervals")
    if joint := fitted.joint:
        posteriors: Any = fitted.law and fitted.law.posteriors
        require(len(posteriors) == len(joint.distribution.predictors), "the predictors")
        width = sum(posterior.features.width for posterior in posteriors)
        require(joint.root.shape[1] == width and are_finite(joint.root), "the predictors")
    _ = coefficients.params(fitted), fitted.edf, fitted.smoothing, fitted.history, fitted.score


def _write_with_rows(fitted: FittedModel) -> Fields:
    observed = fitted.observed("save()")
    data, rows = observed.data, observed.data.rows
    return {
        "table": observed.table,
        "outcome": observed.outcome,
        "whitener": data.null_triangle,
        "nodes": None if observed.cases is data else Nodes(rows.columns, rows.y, rows.weights),
    }


def _read_with_rows(
    table: Table, outcome: Outcome, whitener: Array, nodes: Nodes | None, **same: Any
) -> FittedModel:
    rows = table.rows if nodes is None else Rows(**vars(nodes))
    data = Dataset(same["estimate"].posterior.design, rows, summary_of(rows), whitener)
    field_types.check(observed := Observed(data, outcome, table))
    return FittedModel(observations=observed, **same)


def _check_with_rows(fitted: FittedModel) -> None:
    """Check that the saved rows, and any nodes, are the fit's and have every column it reads."""
    design, estimate, observed = fitted.design, fitted.estimate, fitted.observed("load")
    table, nodes = observed.in_memory("load"), observed.data.rows
    check_points(design, design.parts, table.rows.columns, "the rows")
    require(len(table.rows) == fitted.nobs, "the rows")
    require({*design.schema.columns()} <= {*table.frame.columns}, "the frame's columns")
    require(table.clusters is None or are_indices(table.clusters, fitted.nobs), "the clusters")
    if estimate.family.is_rate:
        check_points(design, design.parts, nodes.columns, "the nodes")
        require(len(nodes) == estimate.n and are_finite(nodes.y, nodes.weights), "the nodes")
        if isinstance(estimate.likelihood, Partial):
            require(are_indices(nodes.columns[STRATUM], len(nodes)), "the strata")
            estimate.likelihood.profile(nodes)
    _check_model(fitted)


def _write_without_rows(fitted: FittedModel) -> Fields:
    """Return the digest, and the fit without its constraints' points, which come from the rows."""
    estimate, settings = fitted.estimate, fitted.settings
    regions = settings.constraints
    labels: Any = tuple(ConstraintLabel(region.label, region.owner) for region in regions)
    active = estimate.active and replace(estimate.active, points={}, loadings=np.empty((0, 0)))
    return vars(fitted.digested()) | {
        "estimate": replace(estimate, active=active),
        "settings": replace(settings, constraints=labels),
    }


def _read_without_rows(
    estimate: Estimate,
    settings: Settings,
    facts: Facts,
    variance: Any,
    joint: Any,
    others: Any,
    **summaries: Any,
) -> FittedModel:
    field_types.check(digest := Digest(**summaries))
    return FittedModel(estimate, settings, facts, None, digest, variance, joint, others)


def _check_without_rows(fitted: FittedModel) -> None:
    """Check the summaries that stand for the rows."""
    schema, profiles = fitted.design.schema, fitted.profiles
    require({*schema.columns()} <= {*profiles}, "the columns' ranges")
    require(all(len(column.typical()) == 1 for column in profiles.values()), "the columns' ranges")
    smooth = [term.label for term in schema.formula.terms if term.is_smooth]
    tests, found = fitted.conclusions
    tables = [tests.loc[smooth, ["edf", "statistic", "pvalue"]], fitted.hyperparams]
    tables += [] if fitted.importance is None else [fitted.importance[["sd", "share"]]]
    for table in tables if found is None else [*tables, found[["estimate", "se", "df"]]]:
        require(all(isinstance(value, Real) for value in table.to_numpy().flat), "the tables")
    for (column, _), means in fitted.digested().level_means.items():
        require(len(means.values) == len(profiles[column].levels), "the contrasts")
        require(are_finite(means.values, means.covariance, means.changes), "the contrasts")
    _check_effects(fitted)
    _check_model(fitted)


def _check_effects(fitted: FittedModel) -> None:
    """Evaluate each effect, and the allowance for the smoothing parameters, at trial points."""
    posterior, points = fitted.estimate.posterior, trial_points(fitted.design)
    if (averages := fitted.averages) is not None:
        require(all(are_finite(mean.null, mean.values) for mean in averages), "the averages")
        for effect in fitted.effects.values():
            posterior.effect(effect, averages).mean(points)
    if (sensitivity := fitted.sensitivity) is not None:
        features = getattr(posterior, "features", ())
        for moved in sensitivity.posteriors:
            require(getattr(moved, "features", None) is features, "the moved fits")
        extra = sensitivity.extra_root(lambda moved: moved.mean(points, fitted.design.everything))
        require(are_finite(extra), "the moved fits")


WITH_ROWS, WITHOUT_ROWS = (
    Record("model-with-rows", FittedModel, "estimate settings table outcome whitener[M M] facts",
           added={2: {"nodes": None, "variance": None}, 3: {"joint": None, "others": ()}},
           write=_write_with_rows, read=_read_with_rows, check=_check_with_rows),
    Record("model-without-rows", FittedModel, "estimate settings goodness tests profiles facts",
           added={2: {"hyperparams": None, "coefficients": None, "averages[MARGINALS]": None,
                      "sensitivity": None, "level_means": {}, "variance": None},
                  3: {"outcome": None, "importance": None, "joint": None, "others": ()}},
           write=_write_without_rows, read=_read_without_rows, check=_check_without_rows),
)  # fmt: skip
