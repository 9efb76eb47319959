"""The public face of the comparison of fits."""

import pandas as pd

from ssanova._inference.comparison.table import comparison_table
from ssanova._messages import SSANOVAError, progress_bar
from ssanova._results.results import SSANOVAResults


def compare(*results: SSANOVAResults) -> pd.DataFrame:
    """Compare fits to the same rows and response.

    Parameters
    ----------
    *results : SSANOVAResults
        The fits, from the simplest. Each is tested against the one before it.

    Returns
    -------
    DataFrame
        A row for each fit, in the order given and named by its formula. ``edf`` is tr A.
        ``loglik`` is the marginal log likelihood: REML's if all the fits have the same unpenalised
        part, and otherwise ML's, for which they are fitted again. ``attrs["method"]`` says which.
        ``aic`` is corrected for the uncertainty of the smoothing parameters. ``statistic`` and
        ``pvalue`` are the likelihood ratio test of the row before, or NaN if that is not nested.

    Raises
    ------
    SSANOVAError
        If the rows, responses or weights differ, or the likelihoods are of different kinds.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> additive = ssanova.SSANOVA("y ~ s(x1) + s(x2) + s(x3)", data).fit()
    >>> crossed = ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
    >>> table = ssanova.compare(additive, crossed)
    """
    if not results or not all(isinstance(result, SSANOVAResults) for result in results):
        raise SSANOVAError(
            "compare() takes the results of fit(), each as an argument: compare(small, large), or "
            "compare(*results) for a list."
        )
    with progress_bar():
        return comparison_table([result._fitted for result in results])


compare.__module__ = "ssanova"
