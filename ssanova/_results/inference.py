"""The methods of the results that judge the terms."""

from functools import cached_property

import pandas as pd

from ssanova._messages import progress_bar
from ssanova._results.anova import term_tests
from ssanova._results.predicting import Predicting


class Inference(Predicting):
    """The tests and diagnostics of `SSANOVAResults`."""

    @cached_property
    def _tests(self) -> pd.DataFrame:
        with progress_bar():
            return term_tests(self._working, self._estimate, self.edf, self._df)

    def anova(self) -> pd.DataFrame:
        """Return the ``edf``, ``statistic`` and ``pvalue`` of a test that each term is zero."""
        return self._tests.copy()
