"""The estimator of densities."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.intake import arguments_as_columns, read_table
from ssanova._data.responses.outcome import Unobserved
from ssanova._data.schema import Schema
from ssanova._data.tables.conversion import is_dask
from ssanova._data.tables.frames import as_table, header_of, select
from ssanova._design.observed import Observed
from ssanova._design.rates.cells import cell_data
from ssanova._fitting.estimate import Settings
from ssanova._formula.expressions import is_name, require_defined, split_factor
from ssanova._formula.names import to_text
from ssanova._formula.parser import parse
from ssanova._formula.terms import Formula
from ssanova._inference.checks.report import with_warnings
from ssanova._inference.facts import Facts
from ssanova._inference.fitting import fitted_model
from ssanova._likelihoods.families.rates import Intensity
from ssanova._likelihoods.links import Link
from ssanova._likelihoods.partial import Partial
from ssanova._messages import SSANOVAError, choose, listing, progress_bar, suggestion
from ssanova._results.density import DensityResults
from ssanova._spaces.table import CALLS

# The search stops when a step would gain less than this much deviance. Without smoothing to choose,
# a far smaller tolerance costs only a step or two.
_TOLERANCE, _PARAMETRIC_TOLERANCE = 0.01, 1e-8


class Density:
    """A joint or conditional density, whose logarithm is a smoothing spline ANOVA.

    Parameters
    ----------
    formula : str
        Such as ``"~ s(x) * s(y)"``, in up to three numeric columns and any factors. A model
        without the interaction makes x and y independent. The density is zero outside each
        variable's ``domain``, which by default is its range and up to 5% more at each end, on a
        warped scale if the variable is very skewed.
    data : DataFrame
        From pandas or polars; or an Arrow table, or a dict of arrays.
    given : str or sequence of str, optional
        The columns to condition on. The density is then that of the others.
    weights : str or array_like, optional
        How many observations each row counts as.
    sampling_weights : str or array_like, optional
        How many members of a population each row stands for, in any unit. The density is then
        that of the population, and its smoothing allows for the weights.
    missing : {"drop", "raise"}
        What to do with rows that lack a value that the model uses.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> result = ssanova.Density("~ s(y) * s(x3)", data, given="x3").fit()
    >>> medians = result.ppf(0.5, {"x3": [0.2, 0.8]})
    """

    __module__ = "ssanova"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        given: str | Sequence[str] | None = None,
        weights: Any = None,
        sampling_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        parsed = _require_plain(parse(formula))
        if is_dask(frame := as_table(data)):
            raise SSANOVAError("Density does not support Dask data. Pass data.compute().")
        weights, sampling, arrays = arguments_as_columns(weights, sampling_weights)
        missing = choose("missing", missing, ["drop", "raise"])
        outcome = Unobserved((), weights, missing, False, sampling=sampling)
        schema = Schema.of(parsed, header_of(frame), {})
        _require_one_spelling(schema)
        names = _given_columns(given, schema)
        columns = schema.columns() + [name for name in outcome.columns if name not in arrays]
        frame = select(frame, [*dict.fromkeys(columns)])
        # A boolean column is a factor here, since it has no density between False and True.
        booleans = (name for name in schema.columns() if pd.api.types.is_bool_dtype(frame[name]))
        frame = frame.astype(dict.fromkeys(booleans, "category"))
        schema, learned, table = read_table(frame, schema, outcome, arrays)
        numeric = [
            variable.label for variable in schema.variables.values() if not variable.is_factor
        ]
        remedy = f"Drop some of {listing(numeric)}, or cut them into factors."
        _limits.require(len(numeric), _limits.DIMENSIONS, "Numeric variables of a density", remedy)

        cells, edges, factors, warps = cell_data(schema, table.rows, names)
        self._observed = Observed(cells, learned, table)
        self._likelihood = Partial.of(Intensity(Link("log"), edges, tuple(factors), warps), cells)
        label = ", ".join(name for name in schema.columns() if name not in names)
        label += f" | {', '.join(names)}" * bool(names)
        facts = Facts(label, None, table.absent, table.weightless)
        self._facts = replace(facts, cases=len(table.rows), sampling=sampling)

    def __repr__(self) -> str:
        formula = self._observed.data.design.schema.formula
        return f"<Density: {formula.text}, {self._facts.cases:,} observations>"

    def fit(self, method: str = "reml") -> DensityResults:
        """Choose the smoothing parameters and fit.

        Parameters
        ----------
        method : {"reml", "gml", "ml"}
            The criterion: the Laplace approximation to the restricted or the marginal likelihood.
            "gml" is "reml".

        Returns
        -------
        DensityResults

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y)", data).fit("ml")
        >>> density = result.pdf({"y": [5, 10, 15]})
        """
        design = self._observed.data.design
        method = choose("method", str(method).lower().replace("gml", "reml"), ["reml", "ml"])
        tol = _TOLERANCE if design.subspaces else _PARAMETRIC_TOLERANCE
        settings = Settings.automatic(self._likelihood, design, method, scale=1.0, tol=tol)
        if self._facts.is_sampled:
            settings = replace(settings, cov_type="robust")
        with progress_bar():
            fitted = fitted_model(self._observed, settings, self._facts, None)
            return DensityResults(with_warnings(fitted))


def _require_plain(formula: Formula) -> Formula:
    """Return the formula with an intercept, or refuse one that a density cannot have.

    This runs before the data are read, whose errors would advise a ``context=`` that `Density` does
    not take.
    """
    if formula.response:
        raise SSANOVAError(
            "A density has no response. Write '~ s(y) * s(x)', with given='x' to condition on x."
        )
    for term in formula.terms:
        if term.kinds & {"offset", *CALLS} - {"tp"}:
            raise SSANOVAError(f"Density does not support the term {term.label}. Use s() or tp().")
    constants = [option.source for option in formula.options]
    for source in formula.sources:
        variable, arguments = split_factor(source) or (source, {})
        if not is_name(variable):
            raise _not_a_column(to_text(source))
        constants += arguments.values()
    for source in constants:
        require_defined(source, (), (), "Write its value in the formula, with text in quotes.")
    return replace(formula, intercept=True)


def _not_a_column(label: str) -> SSANOVAError:
    return SSANOVAError(
        f"A density is of columns, each written in one way, and {label} is not. Make it a column "
        "of its own."
    )


def _require_one_spelling(schema: Schema) -> None:
    """Refuse a column that is read as two variables, as in ``s(x) + C(x)``."""
    seen = set()
    for variable in schema.variables.values():
        if variable.columns in seen:
            raise _not_a_column(variable.label)
        seen.add(variable.columns)


def _given_columns(given: Any, schema: Schema) -> list[str]:
    """Return the columns to condition on, which must leave some to be modelled."""
    columns = schema.columns()
    names = [] if given is None else [given] if np.ndim(given) != 1 else list(given)
    for name in names:
        if not isinstance(name, str) or name not in columns:
            hint = suggestion(str(name), columns)
            raise SSANOVAError(f"given= names {name!r}, which is not in the formula. {hint}")
    for factor in schema.formula.factors:
        if len({schema.variables[source].columns[0] in names for source in factor.sources}) > 1:
            raise SSANOVAError(
                f"{factor.label} mixes given and modelled variables. Write it with s()."
            )
    if {*columns} <= {*names}:
        raise SSANOVAError("The formula has no variable left to be the density of. Add one.")
    return list(dict.fromkeys(names))
