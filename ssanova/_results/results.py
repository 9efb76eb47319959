"""The results of a fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from ssanova._design.intake import read_new_response
from ssanova._engines.estimation import Estimator
from ssanova._messages import progress_bar
from ssanova._results.inference import Inference
from ssanova._results.plotting import Plotting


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
            By position, a value for each row used or for each row of the data. It is on the scale
            of the formula's left side; for a binomial model, a proportion.
        """
        observed = self._observed("refit()")
        table = observed.in_memory("refit()")
        y = read_new_response(y, table, observed.outcome)
        self._estimate.family.check_response(y.min(), y.max(), "y")
        data = observed.data.responding(y)
        with progress_bar():
            estimate = self._estimator.estimate(data, like=observed.data)
        observed = replace(observed, data=data, table=replace(table, rows=data.rows))
        result = SSANOVAResults(estimate, self._settings, self._facts, observed)
        result._estimator = self._estimator
        return result
