"""Convert between the records of the format and the classes that hold them today.

A class and its attributes may be renamed or moved freely: only its line here changes. Where each
field is an attribute, that line is a call of `by_attribute`. Otherwise it is a `Converter` with a
function to write the fields and a function to read them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from ssanova._storage import records
from ssanova._storage.codec import Converter, Encoder, UnstorableError
from ssanova._storage.values import VALUES


def by_attribute(tag: str, cls: type, /, **renamed: str) -> Converter:
    """Return the converter of a class that has an attribute and an argument for each field.

    They have the field's name, unless a keyword gives another: ``sizes="ranks"`` keeps the field
    ``sizes`` in the attribute ``ranks``.
    """
    attributes = {field: field for field in records.declared()[tag]} | renamed

    def write(value: Any) -> dict[str, Any]:
        return {field: getattr(value, name) for field, name in attributes.items()}

    def read(**fields: Any) -> Any:
        return cls(**{name: fields[field] for field, name in attributes.items()})

    return Converter(tag, cls, write, read)


def writing(converter: Converter, /, **writers: Callable[[Any], Any]) -> Converter:
    """Return the converter with some of its fields written by functions of the whole object."""

    def write(value: Any) -> dict[str, Any]:
        return converter.write(value) | {field: own(value) for field, own in writers.items()}

    return replace(converter, write=write)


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
    """Return the value if it is plain data, and otherwise a placeholder with this name."""
    try:
        Encoder(VALUES).encode(value)
    except UnstorableError:
        return Absent(name)
    return value


def _plain_context(schema: Schema) -> dict[str, Any]:
    return {name: _or_absent(name, value) for name, value in schema.context.items()}


def _plain_bound(box: Box) -> Any:
    name = f"constraints[{box.owner}].{'lower' if box.sign > 0 else 'upper'}"
    return _or_absent(name, box.bound)


CLASSES = (
    by_attribute("absent", Absent),
    # The formula, and what it learned from the data
    by_attribute("formula", Formula),
    by_attribute("term", Term),
    by_attribute("factor", Factor),
    by_attribute("option", Option),
    writing(by_attribute("schema", Schema), context=_plain_context),
    by_attribute("variable", Variable),
    by_attribute("operand", Operand),
    by_attribute("design", Design),
    by_attribute("marginal", Marginal),
    by_attribute("part", Part),
    # Spaces and their low-rank bases
    by_attribute("spline", Spline),
    by_attribute("thin-plate", ThinPlate),
    by_attribute("sphere", Sphere),
    by_attribute("nominal", Nominal),
    by_attribute("ordinal", Ordinal),
    by_attribute("random-effect", RandomEffect),
    by_attribute("linear", Linear),
    by_attribute("coded", Coded),
    by_attribute("spline-basis", SplineBasis),
    by_attribute("knot-basis", KnotBasis),
    by_attribute("level-basis", LevelBasis),
    # The fit
    by_attribute("estimate", Estimate),
    by_attribute("exact-posterior", ExactPosterior),
    by_attribute("merged-rows", Merged),
    by_attribute("lowrank-posterior", LowRankPosterior),
    by_attribute("features", FeatureMap),
    by_attribute("cross-products", Reduced),
    by_attribute("active-constraints", Active),
    by_attribute("family", Family),
    by_attribute("link", Link),
    # What was asked for
    by_attribute("settings", Settings),
    by_attribute("search", Search),
    writing(by_attribute("constraint-box", Box), bound=_plain_bound),
    by_attribute("axis", Axis),
    by_attribute("constraint-points", Listed),
    by_attribute("inequalities", Inequalities),
    by_attribute("constraint-label", ConstraintLabel),
    # The observations, or what is known of them
    by_attribute("facts", Facts),
    by_attribute("outcome", Outcome),
    by_attribute("table", Table),
    by_attribute("rows", Rows),
    by_attribute("goodness", Goodness),
    by_attribute("profile", Profile),
)
CONVERTERS = (*CLASSES, *VALUES)
