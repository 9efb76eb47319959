"""The records of the observations, and of the summaries that a model keeps in their place."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssanova._data.intake import Table
from ssanova._data.profiles import ColumnProfile
from ssanova._data.responses.censored import Censored
from ssanova._data.responses.classes import Classes
from ssanova._data.responses.follow_up import FollowUp
from ssanova._data.responses.outcome import Outcome, Unobserved
from ssanova._data.rows import Columns, Rows, count
from ssanova._data.series.neighbours import with_lag
from ssanova._design.effects import Average
from ssanova._inference.estimates.uncertainty import Sensitivity
from ssanova._inference.facts import Facts
from ssanova._inference.hypotheses.wald import Estimates
from ssanova._inference.residuals.goodness import Goodness
from ssanova._linalg import Array
from ssanova._storage.record import Fields, Record
from ssanova._storage.records.checks import are_finite, require


@dataclass(frozen=True)
class Nodes:
    """The rows that a hazard or a density was fitted to, in place of the caller's."""

    columns: Columns
    y: Array
    weights: Array


def _write_lag(rows: Rows) -> Fields:
    """Return any lag of the rows as the positions and gaps that determine it."""
    return {"lag": rows.lag and (rows.lag.position, rows.lag.steps)}


def _read_rows(lag: Any, **same: Any) -> Rows:
    return Rows(**same) if lag is None else with_lag(Rows(**same), *lag)


def _check_rows(rows: Rows) -> None:
    """Check the responses and the weights, and apply any operator."""
    require(are_finite(rows.y, rows.weights) and (rows.weights >= 0).all(), "the rows")
    observed = rows.observe(lambda columns: np.zeros(count(columns)))
    require(len(observed) == len(rows) and are_finite(observed), "the rows")


OBSERVATIONS = (
    Record("facts", Facts, "response success absent weightless",
           added={2: {"series": None, "cases": None, "events": None},
                  3: {"sampling": None}}),
    Record("outcome", Outcome, "response weights missing binomial",
           added={2: {"series": None, "ordinal": False}, 3: {"sampling": None}}),
    Record("follow-up", FollowUp, "response weights missing binomial series ordinal",
           since=2, added={3: {"sampling": None}}),
    Record("unobserved", Unobserved, "response weights missing binomial series ordinal",
           since=2, added={3: {"sampling": None}}),
    Record("censored", Censored,
           "response weights missing binomial series ordinal sampling call arguments", since=3),
    Record("classes", Classes, "response weights missing binomial series ordinal sampling",
           since=3),
    Record("table", Table, "rows frame[POINTS] index[N] kept[_] absent",
           added={3: {"clusters[N]": None}}, exposed="frame"),
    Record("rows", Rows, "columns[* POINTS ...] y[N] weights[N] operator[N POINTS] eta[N]",
           added={2: {"lag[* N]": None}}, write=_write_lag, read=_read_rows, check=_check_rows),
    Record("nodes", Nodes, "columns[* nodes ...] y[nodes] weights[nodes]", since=2),
    # In place of the rows
    Record("goodness", Goodness, "deviance null_deviance llf"),
    Record("profile", ColumnProfile, "kind count levels low mean high zone",
           added={2: {"level_type": None, "period": None, "resultant": (0.0, 0.0)}},
           exposed="levels"),
    Record("average", Average, "null[_] values[_] nodes", since=2),
    Record("sensitivity", Sensitivity, "posteriors root[_ _]", since=2),
    Record("estimates", Estimates, "values[r] covariance[r r] changes[_ r r] df", since=2),
)  # fmt: skip
