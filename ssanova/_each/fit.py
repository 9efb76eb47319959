"""`fit_each`: read the arguments, and send each response to a batch or to a fit of its own."""

from collections.abc import Iterable, Iterator
from typing import Any

from ssanova._data.clusters import snapshot
from ssanova._data.tables.conversion import is_dask
from ssanova._data.tables.frames import as_table
from ssanova._each.finding import Finding
from ssanova._each.responses import Responses
from ssanova._each.results import EachResults
from ssanova._each.separate import Separate
from ssanova._each.tasks import findings_of
from ssanova._messages import SSANOVAError, advance, progress_bar, warn


def fit_each(
    formula: str,
    data: Any,
    responses: Any,
    *,
    family: Any = "gaussian",
    progress: bool | None = None,
    **options: Any,
) -> EachResults:
    """Fit and test one model for each of many responses, such as the genes of an experiment.

    Gaussian, Poisson, negative binomial and binomial models are fitted in batches. Any other model
    gets a separate fit for each response. Either way the results are those of separate fits, to
    within a tenth of a standard error. If joblib is installed, long work runs on every core.

    Parameters
    ----------
    formula : str
        The terms, such as ``"~ s(time) + offset(np.log(depth))"``. A name on its left is ignored.
    data : DataFrame
        The inputs, in any table that `SSANOVA` takes but a Dask frame.
    responses : DataFrame, array or sparse matrix
        A column for each response, and a row for each row of the data. It is neither copied nor
        made dense, so leave it unchanged while you use the result.
    family : str or statsmodels family
        As for `SSANOVA`.
    progress : bool, optional
        Show a progress bar. By default one appears on a terminal or in a notebook after 2 s.
    **options
        Other arguments of `SSANOVA` or of its ``fit``, such as ``weights=`` or ``method=``.

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> rng = np.random.default_rng(0)
    >>> time = rng.random(300)
    >>> counts = rng.poisson(np.exp(np.outer(np.sin(6 * time), [0, 0.5, 1])))
    >>> results = ssanova.fit_each("~ s(time)", {"time": time}, counts, family="poisson")
    >>> found = results.anova().query("qvalue < 0.05")
    """
    if is_dask(data := as_table(data)):
        raise SSANOVAError("fit_each() does not support a Dask frame. Pass data.compute().")
    table = Responses.of(responses)
    table.require_rows_of(data)
    separate = Separate.of(formula, snapshot(data), table, options | {"family": family})
    with progress_bar(progress, total=len(table.names)):
        findings = [*_counted(findings_of(separate))]
    refusals = [finding.reason for finding in findings if finding.is_refused]
    if refusals and not any(finding.is_fitted for finding in findings):
        raise SSANOVAError(f"No response could be fitted. {refusals[0]}")
    _warn_of_dispersion(findings)
    return EachResults(separate, findings)


def _counted(findings: Iterable[Finding]) -> Iterator[Finding]:
    for finding in findings:
        advance("responses")
        yield finding


def _warn_of_dispersion(findings: list[Finding]) -> None:
    if count := sum(finding.is_overdispersed for finding in findings):
        warn(
            f"{count:,} of the {len(findings):,} responses are overdispersed, so their p-values "
            "are too small. The column 'reason' of anova() says which, and what family to use."
        )
