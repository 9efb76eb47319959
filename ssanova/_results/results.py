"""The results of a fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from ssanova._data.intake import read_new_response
from ssanova._fitting.estimation import Estimator
from ssanova._messages import SSANOVAError, progress_bar
from ssanova._results.inference import Inference
from ssanova._results.plotting import Plotting

# The cached properties that stand in for the rows in a file without them, by their names there.
_DIGEST = {"goodness": "_goodness", "tests": "_tests", "profiles": "_profiles"}


class SSANOVAResults(Inference, Plotting):
    """A fitted model, as returned by `SSANOVA.fit` and `ssanova.load`.

    Wherever a method takes ``terms`` or ``exclude``, each is one term or a list of them, in any
    spelling, and "Intercept" counts as a term. Only the columns of the chosen terms are needed.
    ``which`` is "mean", or "linear" for the scale of the link. ``data=None`` means the rows of
    the fit.
    """

    __module__ = "ssanova"

    def __repr__(self) -> str:
        return f"<SSANOVAResults: {self._design.schema.formula.text}, {self.nobs:,} observations>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_estimator"}

    def summary(self, alpha: float = 0.05) -> Any:
        """Return the summary: print it, or call its ``as_text``, ``as_html`` or ``as_latex``."""
        from ssanova._results.report import summarise

        return summarise(self, alpha)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._observed("refit()").data, self._settings)

    def refit(self, y: Any) -> "SSANOVAResults":
        """Fit another response with the same design and settings, choosing the smoothing anew.

        The design's matrices and decompositions are kept between calls.

        Parameters
        ----------
        y : array_like
            By position, a value for each row used or for each row of the data. The index of a
            Series is ignored, so that a shuffled one is a permutation. It is on the scale of the
            formula's left side, so already transformed; for a binomial model, a proportion.
        """
        observed = self._observed("refit()")
        table = observed.in_memory("refit()")
        y = read_new_response(y, table, observed.outcome)
        self._estimate.family.check_response(y.min(), y.max(), "y")
        data = observed.data.responding(y)
        with progress_bar():
            estimate = self._estimator.estimate(data, again=True)
        observed = replace(observed, data=data, table=replace(table, rows=data.rows))
        result = SSANOVAResults(estimate, self._settings, self._facts, observed)
        result._estimator = self._estimator
        return result

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the model to a file that `ssanova.load` opens, in this and every later release.

        The file is a zip of JSON and arrays, with no pickle. It appears whole or not at all.

        Parameters
        ----------
        path : str or path
            The file to create or replace.
        rows : bool
            Keep the observations, which residuals, `refit` and ``data=None`` need. Only a low-rank
            model can do without them. A fit to a Dask frame never keeps them.
        """
        from ssanova._storage import models

        if not rows and self.engine == "exact":
            raise SSANOVAError(
                "An exact fit is a sum over its rows, so it cannot be saved with rows=False. Fit "
                "with engine='lowrank', or keep the rows."
            )
        observed, digest = self._kept, {}
        if not rows or observed is None or observed.table is None:
            observed, digest = None, {tag: getattr(self, name) for tag, name in _DIGEST.items()}
        saved = models.Saved(self._estimate, self._settings, self._facts, observed, digest)
        models.write(path, saved)


def load(
    path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None, trusted: bool = False
) -> SSANOVAResults:
    """Open a model that `SSANOVAResults.save` wrote.

    Parameters
    ----------
    path : str or path
        The file.
    context : mapping, optional
        The functions and modules of your own that the model uses, as they were given to `SSANOVA`.
        Constants are in the file. A function that is a bound is needed only by ``refit``, under a
        name such as ``"constraints[0].upper"``.
    trusted : bool
        Accept any Python expression in the formula. By default the file may use only arithmetic,
        known functions of numpy, pandas and formulaic, and what is in ``context``.

    Raises
    ------
    SSANOVAError
        If the file is damaged, is not a saved model, comes from a newer release, or needs
        ``context`` or ``trusted``.
    """
    from ssanova._storage import archive, models

    saved = models.read(path, context or {}, trusted)
    result = SSANOVAResults(saved.estimate, saved.settings, saved.facts, saved.observed)
    with archive.blaming(path):
        if saved.observed is None:
            vars(result).update({name: saved.digest[tag] for tag, name in _DIGEST.items()})
        _ = result.params, result.edf, result.smoothing  # parts that do not fit together fail here
    return result


load.__module__ = "ssanova"
