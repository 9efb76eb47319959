"""The methods of the results that judge the terms."""

from collections.abc import Iterable
from functools import cached_property

import pandas as pd

from ssanova._inference.anova import term_tests
from ssanova._inference.diagnostics import cosine_diagnostics, projection_ratio
from ssanova._inference.targets import chosen
from ssanova._messages import progress_bar
from ssanova._results.predicting import Predicting


class Inference(Predicting):
    """The tests and diagnostics of `SSANOVAResults`."""

    @cached_property
    def _tests(self) -> pd.DataFrame:
        fixed = self._settings.search.fixed
        with progress_bar():
            return term_tests(self._working, self._estimate, fixed, self.edf, self._df)

    def anova(self) -> pd.DataFrame:
        """Test that each term is zero, with all the others in the model.

        Returns
        -------
        DataFrame
            ``edf``, ``statistic`` and ``pvalue`` by term. For a term with a penalised part the
            statistic is twice a log likelihood ratio, and its null distribution allows for the
            choice of the term's smoothing (Crainiceanu and Ruppert, 2004; Greven et al., 2008).
            For any other term it is Wald's F.
        """
        return self._tests.copy()

    def diagnostics(self) -> pd.DataFrame:
        """Return Gu's (1992) diagnostics, which treat each term as a centred vector over the rows.

        Returns
        -------
        DataFrame
            A row for each term, then "Fit", "Response" and "Residual". ``pi`` is the term's share
            of the fit, and sums to one. ``kappa`` is the root of its variance inflation factor,
            which is large under concurvity. ``cos_y`` and ``cos_e`` are the cosines with the
            response and the residual, and ``norm`` is the length. A term that is zero has no
            angles, so NaN.
        """
        self._observed("diagnostics()")
        with progress_bar():
            return cosine_diagnostics(self._working, self._estimate.posterior, list(self.edf.index))

    def project(self, terms: str | Iterable[str]) -> float:
        """Return the share of the fit that is lost by projecting it on fewer terms (Gu, 2004).

        The share is of the fit's weighted sum of squares about its mean, on the scale of the link.
        A few per cent or less suggests that ``terms``, with any intercept, are enough.
        """
        self._observed("project()")
        kept = chosen(self._design, terms, None)
        with progress_bar():
            return projection_ratio(self._working, self._estimate.posterior, kept)
