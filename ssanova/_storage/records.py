"""The format of a saved model: the tag and the fields of every record, in every version.

This module is the format, so it imports nothing from the package. `converters` ties its records to
today's classes. The table of a released version is never edited. A later version adds tags, or
fields to earlier tags, and `migrations` supplies those fields to the records of older files.
"""

from collections.abc import Collection, Mapping

FORMAT = 2

_VERSION_1 = {
    # The top of a file is one of these two. It is the one record that is written without its tag.
    "model-with-rows": "estimate settings table outcome whitener facts",
    "model-without-rows": "estimate settings goodness tests profiles facts",
    # An object of the caller's that a file cannot hold
    "absent": "name",
    # The formula, and what it learned from the data
    "formula": "text response intercept terms options",
    "term": "factors",
    "factor": "kind sources",
    "option": "factor name source shared",
    "schema": "formula variables context",
    "variable": ("source columns grouping kind levels ordered zone names state rowwise operands"),
    "operand": "kind zone categories ordered",
    "design": "schema marginals fixed subspaces offsets",
    "marginal": "keys space stacked",
    "part": "name term pieces columns",
    # Spaces and their low-rank bases
    "spline": "lower upper m periodic",
    "thin-plate": "names m nodes shares units knots",
    "sphere": "",
    "nominal": "count",
    "ordinal": "count",
    "random-effect": "count",
    "linear": "null_names",
    "coded": "null_names coding",
    "spline-basis": "spline breaks loadings rank",
    "knot-basis": "space knots loadings rank",
    "level-basis": "count rank loadings",
    # The fit
    "estimate": (
        "posterior family engine n scale edf trace ranks scores thetas converged curve active"
    ),
    "exact-posterior": "design theta d centres c merged",
    "merged-rows": "points T S",
    "lowrank-posterior": "features theta d beta reduced",
    "features": "design whitener bases choices wider_choices",
    "cross-products": "R C G ranks",
    "active-constraints": "points loadings edf",
    "family": "name link dispersion estimates_dispersion",
    "link": "name power",
    # What was asked for
    "settings": "family search engine sizes constraints",
    "search": "method fixed start alpha scale algorithm subsample tol maxiter",
    "constraint-box": "label owner design axes rest order sign bound tolerance",
    "axis": "name kind nodes zone",
    "constraint-points": "label owner rows",
    "inequalities": "points matrix floor tolerance owner",
    "constraint-label": "label owner",
    # The observations, or what is known of them
    "facts": "response success absent weightless",
    "outcome": "response weights missing binomial",
    "table": "rows frame index kept absent",
    "rows": "columns y weights operator eta",
    "goodness": "deviance null_deviance llf",
    "profile": "kind count levels low mean high zone",
    # Python's and pandas' single values and containers
    "list": "items",
    "set": "items",
    "mapping": "items",
    "range": "start stop step",
    "decimal": "text",
    "bytes": "hex",
    "uuid": "text",
    "missing": "",
    "missing-time": "",
    "instant": "utc zone",
    "day": "text",
    "time-of-day": "text",
    "duration": "count unit",
    "period": "ordinal frequency",
    "interval": "left right closed",
    # Columns, indexes and frames
    "objects": "items shape",
    "sparse": "values columns starts shape",
    "categorical": "codes categories ordered",
    "zoned-dates": "utc zone",
    "periods": "ordinals frequency",
    "intervals": "left right closed",
    "typed-column": "values codes dtype",
    "range-index": "range name",
    "multi-index": "levels codes",
    "index": "values name frequency",
    "series": "values index name",
    "frame": "columns header index",
}

_VERSION_2 = {
    "model-without-rows": "hyperparams coefficients averages sensitivity level_means variance",
    "model-with-rows": "variance nodes",
    "estimate": "errors information warnings copies by_distinct widening",
    "widening": "slopes root",
    "family": "settings",
    "anchored": "family design centre precision",
    "information": "gradient hessian reach",
    "operand": "frequency whole",
    "profile": "level_type period resultant",
    "gridded-basis": "space knots loadings rank grid",
    # A long spline
    "chain-posterior": "design theta chain",
    "chain": "sites counts weights means within basis",
    # Multilevel models
    "formula": "correlated",
    "factor": "variant shows_variant",
    "design": "correlated centres",
    "marginal": "column",
    "correlated": "subspaces whitener",
    "nesting": "groupings blocks",
    "block-posterior": "features nesting products theta angles d beta",
    # What effects, contrasts and unconditional intervals need of the rows
    "average": "null values nodes",
    "sensitivity": "posteriors root",
    "estimates": "values covariance changes df",
    # Survival and densities
    "partial-likelihood": "family precision",
    "follow-up": "response weights missing binomial series ordinal",
    "unobserved": "response weights missing binomial series ordinal",
    "nodes": "columns y weights",
    # Correlated errors
    "settings": "errors",
    "facts": "series cases events",
    "outcome": "series ordinal",
    "rows": "lag",
    "ar1": "time by rho step",
    "series-reader": "errors spacing in_days",
    "spacing": "step is_whole is_signed shortest median gaps counts",
    "correlation": "rate is_negative",
    "autoregression": "family spacing errors estimates_rho",
}

# What each version introduced: new tags with their fields, and the new fields of earlier tags.
# No field may be called "type" or "id", which the file uses for a record's tag and number.
INTRODUCED = {1: _VERSION_1, 2: _VERSION_2}


def declared(version: int = FORMAT) -> dict[str, tuple[str, ...]]:
    """Return the fields of each tag in a version of the format."""
    if version not in INTRODUCED:
        raise ValueError(f"unknown format version {version!r}")
    fields: dict[str, tuple[str, ...]] = {}
    for number, added in INTRODUCED.items():
        if number <= version:
            fields |= {tag: (*fields.get(tag, ()), *names.split()) for tag, names in added.items()}
    return fields


def check(tag: str, names: Collection[str], fields: Mapping[str, tuple[str, ...]]) -> None:
    """Raise ValueError unless a record has just the fields that `declared` gave for its tag."""
    if tag not in fields:
        raise ValueError(f"unknown type {tag!r}")
    if unknown := [name for name in names if name not in fields[tag]]:
        raise ValueError(f"unknown field {unknown[0]!r} in {tag!r}")
    if missing := [name for name in fields[tag] if name not in names]:
        raise ValueError(f"missing field {missing[0]!r} in {tag!r}")
