"""The results of `fit_each`."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.tables.conversion import is_dask
from ssanova._data.tables.frames import as_frame
from ssanova._design.design import Design
from ssanova._each.finding import Finding
from ssanova._each.separate import Separate
from ssanova._inference.predictions.functionals import Points, Terms, chosen
from ssanova._linalg import Array, matmul
from ssanova._messages import SSANOVAError, choose
from ssanova._results.results import SSANOVAResults

# The row of a term, by whether the response has a fit. One that has may lack what auto() left out.
_UNTESTED = {False: (np.nan, np.nan, np.nan), True: (0.0, 0.0, 1.0)}


def _false_discovery_rates(pvalues: pd.Series) -> pd.Series:
    from scipy.stats import false_discovery_control

    tested = pvalues.dropna()
    return pd.Series(false_discovery_control(tested), tested.index).reindex(pvalues.index)


class EachResults:
    """The fits of one model to many responses, as `fit_each` returns them.

    ``results[name]`` fits that response by itself, and gives its whole `SSANOVAResults`, with any
    warnings. The responses of an array or a sparse matrix are named by their positions.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> results = ssanova.fit_each("~ s(x3)", data, data[["y", "x1"]])
    >>> text = results["y"].summary().as_text()
    """

    def __init__(self, separate: Separate, findings: list[Finding]) -> None:
        self._separate, self._findings = separate, findings
        self._names = separate.responses.names

    def __repr__(self) -> str:
        formula, fitted = self._separate.formula, sum(each.is_fitted for each in self._findings)
        return f"<EachResults: {formula}, {fitted:,} of {len(self):,} responses fitted>"

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __getitem__(self, name: Any) -> SSANOVAResults:
        return self._separate.result(self._separate.responses.position(name))

    @property
    def converged(self) -> pd.Series:
        """Whether each response has a fit, and that fit converged."""
        return pd.Series([each.converged for each in self._findings], self._names, name="converged")

    @property
    def hyperparams(self) -> pd.DataFrame:
        """A row of estimates for each response: any scale, variances and family's parameters."""
        return pd.DataFrame([each.hyperparams for each in self._findings], self._names, dtype=float)

    def anova(self) -> pd.DataFrame:
        """Return a row for each ``response`` and ``term``, with the columns of a fit's `anova`.

        ``qvalue`` is Benjamini and Hochberg's false discovery rate among the tests of that term.
        ``reason`` is empty, or says why a response has no fit or why its fit is in doubt.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> tests = ssanova.fit_each("~ s(x3)", data, data[["y", "x1"]]).anova()
        """
        terms = [*dict.fromkeys(term for each in self._findings for term in each.tests)]
        terms = terms or self._separate.terms
        values = [
            each.tests.get(term, _UNTESTED[each.is_fitted])
            for each in self._findings
            for term in terms
        ]
        table = pd.DataFrame(np.reshape(values, (-1, 3)), columns=["edf", "statistic", "pvalue"])
        table.insert(0, "response", self._names.repeat(len(terms)))
        table.insert(1, "term", terms * len(self))
        table["qvalue"] = table.groupby("term").pvalue.transform(_false_discovery_rates)
        return table.assign(reason=[each.reason for each in self._findings for _ in terms])

    def predict(
        self, data: Any = None, *, terms: Terms = None, exclude: Terms = None, which: str = "mean"
    ) -> pd.DataFrame:
        """Return a column of estimates for each response, with NaN for any that has no fit.

        The arguments are those of `SSANOVAResults.predict`.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> results = ssanova.fit_each("~ s(x3)", data, data[["y", "x1"]])
        >>> curves = results.predict({"x3": [0.2, 0.5, 0.8]})
        """
        if is_dask(data):
            raise SSANOVAError("This predict() does not take a Dask frame. Pass data.compute().")
        design = self._separate.rows.data.design
        given = self._rows_to_predict(data, design)
        index = Points.of(design, given, frozenset()).frame.index
        values = np.full((len(index), len(self)), np.nan, order="F")
        by_features = defaultdict[int, list[int]](list)
        for position, each in enumerate(self._findings):
            if each.features is not None:
                by_features[id(each.features)].append(position)
            elif each.fitted is not None:
                result = SSANOVAResults(each.fitted)
                rows = self._rows_to_predict(data, each.fitted.design)
                found = result.predict(rows, terms=terms, exclude=exclude, which=which)
                if not pd.api.types.is_numeric_dtype(found):  # the names of classes
                    values = values.astype(object, copy=False)
                values[:, position] = found
        for positions in by_features.values():
            findings = [self._findings[position] for position in positions]
            complete, estimates = _of_batch(findings, given, terms, exclude, which)
            values[np.ix_(complete, np.array(positions))] = estimates
        return pd.DataFrame(values, index, self._names, copy=False)

    def _rows_to_predict(self, data: Any, design: Design) -> Any:
        """Return the data or, for None, the rows that were fitted.

        The other rows may have levels or values that the design refuses.
        """
        if data is not None:
            return data
        data, kept = self._separate.data, self._separate.table.kept
        return data if kept.all() else as_frame(design.schema.with_lags(data))[kept]


def _of_batch(
    findings: list[Finding], data: Any, terms: Terms, exclude: Terms, which: str
) -> tuple[Array, Array]:
    """Return the complete rows, and the estimates there of responses that share their features."""
    features, link = findings[0].features, findings[0].link
    assert features is not None and link is not None
    selection = chosen(features.design, terms, exclude)
    points = Points.of(features.design, data, selection)
    eta = np.zeros((np.count_nonzero(points.complete), len(findings)))
    if len(eta):
        X = features.matrix(points.columns, selection)
        eta = matmul(X.T, np.array([each.coefficients for each in findings]).T)
        eta += features.design.offset(points.columns, selection)[:, None]
    is_mean = choose("which", which, ["mean", "linear"]) == "mean"
    return points.complete, link.mean(eta) if is_mean else eta
