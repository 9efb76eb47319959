"""The observations of a Cox model, and of a hazard."""

from dataclasses import replace
from typing import Any

from ssanova._data.intake import read_table
from ssanova._data.responses.follow_up import FollowUp, with_ties
from ssanova._data.rows import Rows
from ssanova._data.schema import Schema
from ssanova._data.summary import Extent, summary_of
from ssanova._design.build import build_design
from ssanova._design.collinearity import null_triangle
from ssanova._design.dataset import Dataset
from ssanova._design.effects import INTERCEPT
from ssanova._design.observed import Observed
from ssanova._design.rates.identified import centred
from ssanova._design.rates.intervals import interval_rows
from ssanova._design.rates.strata import constant_keys, with_margins
from ssanova._messages import SSANOVAError


def cox_data(schema: Schema, rows: Rows) -> Dataset:
    """Return the rows under a design that lacks what the baselines absorb."""
    schema, absorbed = with_margins(schema, constant_keys(schema, rows.columns))
    design = build_design(schema, summary := summary_of(rows), rows)
    # A term that is all penalised, such as s(g), does no harm: it is shrunk to zero.
    design = design.without(absorbed & {*design.column_terms})
    data = Dataset(design, rows, summary, null_triangle(design, rows, summary))
    return centred(data, design.without([INTERCEPT]))


def observe_survival(
    frame: Any, schema: Schema, outcome: FollowUp, arrays: dict[str, Any], is_cox: bool
) -> tuple[Observed, tuple[float, ...]]:
    """Read the follow-up of each row. For a hazard, also return the edges of its intervals."""
    stop = outcome.stop
    if is_cox and {*stop.columns} <= {*schema.columns()}:
        raise SSANOVAError(
            f"The terms of a Cox model cannot use its time {stop.label}. For an effect that "
            "changes with time, use family='hazard'."
        )
    if not is_cox and outcome.strata:
        raise SSANOVAError(
            "strata() is for family='cox'. For a hazard of its own in each group g, write "
            f"s({stop.label}) * g."
        )
    if not (is_cox or stop.is_column):
        raise SSANOVAError(f"The time of a hazard must be a column. Make one of {stop.label}.")
    schema, learned, table = read_table(frame, schema, outcome, arrays)
    table = replace(table, rows=with_ties(table.rows, is_cox))
    if is_cox:
        return Observed(cox_data(schema, table.rows), learned, table), ()
    nodes, edges = interval_rows(schema, table, stop.columns[0])
    summary = summary_of(nodes)
    extent = summary.extent + Extent.of(table.rows)  # so that domains hold the times themselves
    design = build_design(schema, replace(summary, extent=extent), nodes)
    data = Dataset(design, nodes, summary, null_triangle(design, nodes, summary))
    return Observed(data, learned, table), tuple(edges.tolist())
