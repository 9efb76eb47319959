"""The records of a saved model: the tag of each, the class that holds it today, and its fields.

Tags and field names are the format, and are never changed or dropped. A class may move or be
renamed freely. A new field needs a default, which older files then get; any other change needs a
``join`` that builds today's object from the old fields.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ssanova._constraints.active import Active
from ssanova._constraints.axes import Axis
from ssanova._constraints.inequalities import Inequalities
from ssanova._constraints.regions import Box, Listed
from ssanova._data.intake import Outcome, Table
from ssanova._data.operands import Operand
from ssanova._data.profiles import Profile
from ssanova._data.rows import Rows
from ssanova._data.schema import Schema
from ssanova._data.variables import Variable
from ssanova._design.design import Design, Part
from ssanova._design.marginals import Marginal
from ssanova._engines.exact.engine import ExactPosterior
from ssanova._engines.exact.sites import Merged
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.model import LowRankPosterior
from ssanova._engines.lowrank.problem import Reduced
from ssanova._fitting.estimation import Estimate, Settings
from ssanova._fitting.totals import Goodness
from ssanova._formula.terms import Factor, Formula, Option, Term
from ssanova._inference.fitted import Facts
from ssanova._likelihoods.families import Family
from ssanova._likelihoods.links import Link
from ssanova._messages import SSANOVAError
from ssanova._optimize.search import Search
from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.knots import KnotBasis
from ssanova._spaces.levels import LevelBasis, Nominal, Ordinal, RandomEffect
from ssanova._spaces.parametric import Coded, Linear
from ssanova._spaces.sphere import Sphere
from ssanova._spaces.spline import Spline
from ssanova._spaces.thin_plate import ThinPlate
from ssanova._storage.codec import Encoder, Kind, UnstorableError
from ssanova._storage.values import VALUES


@dataclass(frozen=True)
class Absent:
    """Stands for an object of the caller's, such as a function, that a file cannot hold."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise SSANOVAError(
            f"This needs the function {self.name}, which a saved model cannot hold. Pass "
            f"context={{{self.name!r}: ...}} to ssanova.load."
        )


@dataclass(frozen=True)
class ConstraintLabel:
    """All that a model without its rows keeps of a constraint, whose region follows the data."""

    label: str
    owner: int


def _or_absent(name: str, value: Any) -> Any:
    try:
        Encoder(VALUES).encode(value)
    except UnstorableError:
        return Absent(name)
    return value


def _plain_context(schema: Schema) -> Schema:
    context = {name: _or_absent(name, value) for name, value in schema.context.items()}
    return replace(schema, context=context)


def _plain_bound(box: Box) -> Box:
    name = f"constraints[{box.owner}].{'lower' if box.sign > 0 else 'upper'}"
    return replace(box, bound=_or_absent(name, box.bound))


RECORDS: dict[str, tuple[type, str]] = {
    "absent": (Absent, "name"),
    # The formula, and what it learned from the data
    "formula": (Formula, "text response intercept terms options"),
    "term": (Term, "factors"),
    "factor": (Factor, "kind sources"),
    "option": (Option, "factor name source shared"),
    "schema": (Schema, "formula variables context"),
    "variable": (
        Variable,
        "source columns grouping kind levels ordered zone names state rowwise operands",
    ),
    "operand": (Operand, "kind zone categories ordered"),
    "design": (Design, "schema marginals fixed subspaces offsets"),
    "marginal": (Marginal, "keys space stacked"),
    "part": (Part, "name term pieces columns"),
    # Spaces and their low-rank bases
    "spline": (Spline, "lower upper m periodic"),
    "thin-plate": (ThinPlate, "names m nodes shares units knots"),
    "sphere": (Sphere, ""),
    "nominal": (Nominal, "count"),
    "ordinal": (Ordinal, "count"),
    "random-effect": (RandomEffect, "count"),
    "linear": (Linear, "null_names"),
    "coded": (Coded, "null_names coding"),
    "spline-basis": (SplineBasis, "spline breaks loadings rank"),
    "knot-basis": (KnotBasis, "space knots loadings rank"),
    "level-basis": (LevelBasis, "count rank loadings"),
    # The fit
    "estimate": (
        Estimate,
        "posterior family engine n scale edf trace ranks scores thetas converged curve active",
    ),
    "exact-posterior": (ExactPosterior, "design theta d centres c merged"),
    "merged-rows": (Merged, "points T S"),
    "lowrank-posterior": (LowRankPosterior, "features theta d beta reduced"),
    "features": (FeatureMap, "design whitener bases choices wider_choices"),
    "cross-products": (Reduced, "R C G ranks"),
    "active-constraints": (Active, "points loadings edf"),
    "family": (Family, "name link dispersion estimates_dispersion"),
    "link": (Link, "name power"),
    # What was asked for
    "settings": (Settings, "family search engine sizes constraints"),
    "search": (Search, "method fixed start alpha scale algorithm subsample tol maxiter"),
    "constraint-box": (Box, "label owner design axes rest order sign bound tolerance"),
    "axis": (Axis, "name kind nodes zone"),
    "constraint-points": (Listed, "label owner rows"),
    "inequalities": (Inequalities, "points matrix floor tolerance owner"),
    "constraint-label": (ConstraintLabel, "label owner"),
    # The observations, or what is known of them
    "facts": (Facts, "response success absent weightless"),
    "outcome": (Outcome, "response weights missing binomial"),
    "table": (Table, "rows frame index kept absent"),
    "rows": (Rows, "columns y weights operator eta"),
    "goodness": (Goodness, "deviance null_deviance llf"),
    "profile": (Profile, "kind count levels low mean high zone"),
}
_PREPARATIONS: dict[type, Callable[[Any], Any]] = {Schema: _plain_context, Box: _plain_bound}


def _split(record: Any, fields: str) -> dict[str, Any]:
    if prepare := _PREPARATIONS.get(type(record)):
        record = prepare(record)
    return {name: getattr(record, name) for name in fields.split()}


KINDS = (
    *(Kind(tag, cls, partial(_split, fields=names), cls) for tag, (cls, names) in RECORDS.items()),
    *VALUES,
)
