"""The records of a saved model: the tag of each, the class that holds it today, and its fields.

Tags and field names are the format, and are never changed or dropped. A class may move or be
renamed freely. A new field needs a default, which older files then get; any other change needs a
``join`` that builds today's object from the old fields.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ssanova._design.design import Design, Part
from ssanova._design.intake import Outcome, Table
from ssanova._design.marginals import Marginal
from ssanova._design.operands import Operand
from ssanova._design.rows import Rows
from ssanova._design.schema import Schema
from ssanova._design.variables import Variable
from ssanova._engines.estimation import Estimate, Settings
from ssanova._engines.exact import ExactPosterior
from ssanova._engines.feature_map import FeatureMap
from ssanova._engines.lowrank import LowRankPosterior
from ssanova._engines.sites import Merged
from ssanova._engines.totals import Goodness
from ssanova._formula.terms import Factor, Formula, Option, Term
from ssanova._messages import SSANOVAError
from ssanova._results.attributes import Facts
from ssanova._results.profiles import Profile
from ssanova._results.storage.codec import Encoder, Kind, UnstorableError
from ssanova._results.storage.values import VALUES
from ssanova._solvers.families import Family
from ssanova._solvers.features import Reduced
from ssanova._solvers.links import Link
from ssanova._solvers.search import Search
from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.knots import KnotBasis
from ssanova._spaces.levels import LevelBasis, Nominal, Ordinal, RandomEffect
from ssanova._spaces.parametric import Coded, Linear
from ssanova._spaces.sphere import Sphere
from ssanova._spaces.spline import Spline
from ssanova._spaces.thin_plate import ThinPlate


@dataclass(frozen=True)
class Absent:
    """Stands for an object of the caller's, such as a function, that a file cannot hold."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise SSANOVAError(
            f"This needs {self.name!r}, which a saved model cannot hold. Pass "
            f"context={{{self.name!r}: ...}} to ssanova.load."
        )


def _or_absent(name: str, value: Any) -> Any:
    try:
        Encoder(VALUES).encode(value)
    except UnstorableError:
        return Absent(name)
    return value


def _plain_context(schema: Schema) -> Schema:
    context = {name: _or_absent(name, value) for name, value in schema.context.items()}
    return replace(schema, context=context)


def _record(tag: str, cls: type, fields: str, prepare: Callable[[Any], Any] | None = None) -> Kind:
    def split(value: Any) -> dict[str, Any]:
        value = prepare(value) if prepare else value
        return {name: getattr(value, name) for name in fields.split()}

    return Kind(tag, cls, split, cls)


RECORDS = (
    _record("absent", Absent, "name"),
    # The formula, and what it learned from the data
    _record("formula", Formula, "text response intercept terms options"),
    _record("term", Term, "factors"),
    _record("factor", Factor, "kind sources"),
    _record("option", Option, "factor name source shared"),
    _record("schema", Schema, "formula variables context", _plain_context),
    _record(
        "variable",
        Variable,
        "source columns grouping kind levels ordered zone names state rowwise operands",
    ),
    _record("operand", Operand, "kind zone categories ordered"),
    _record("design", Design, "schema marginals fixed subspaces offsets"),
    _record("marginal", Marginal, "keys space stacked"),
    _record("part", Part, "name term pieces columns"),
    # Spaces and their low-rank bases
    _record("spline", Spline, "lower upper m periodic"),
    _record("thin-plate", ThinPlate, "names m nodes shares units knots"),
    _record("sphere", Sphere, ""),
    _record("nominal", Nominal, "count"),
    _record("ordinal", Ordinal, "count"),
    _record("random-effect", RandomEffect, "count"),
    _record("linear", Linear, "null_names"),
    _record("coded", Coded, "null_names coding"),
    _record("spline-basis", SplineBasis, "spline breaks loadings rank"),
    _record("knot-basis", KnotBasis, "space knots loadings rank"),
    _record("level-basis", LevelBasis, "count rank loadings"),
    # The fit
    _record(
        "estimate",
        Estimate,
        "posterior family engine n scale edf trace ranks scores thetas converged curve",
    ),
    _record("exact-posterior", ExactPosterior, "design theta d centres c merged"),
    _record("merged-rows", Merged, "points T S"),
    _record("lowrank-posterior", LowRankPosterior, "features theta d beta reduced"),
    _record("features", FeatureMap, "design whitener bases choices wider_choices"),
    _record("cross-products", Reduced, "R C G ranks"),
    _record("family", Family, "name link dispersion estimates_dispersion"),
    _record("link", Link, "name power"),
    # What was asked for
    _record("settings", Settings, "family search engine sizes constraints"),
    _record("search", Search, "method fixed start alpha scale algorithm subsample tol maxiter"),
    # The observations, or what is known of them
    _record("facts", Facts, "response success absent weightless"),
    _record("outcome", Outcome, "response weights missing binomial"),
    _record("table", Table, "rows frame index kept absent"),
    _record("rows", Rows, "columns y weights operator eta"),
    _record("goodness", Goodness, "deviance null_deviance llf"),
    _record("profile", Profile, "kind count levels low mean high zone"),
)

KINDS = (*RECORDS, *VALUES)
