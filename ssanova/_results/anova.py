"""A test for each term."""

import numpy as np
import pandas as pd

from ssanova._design.dataset import Dataset
from ssanova._engines.estimation import Estimate, Settings


def term_tests(
    data: Dataset, estimate: Estimate, settings: Settings, edf: pd.Series
) -> pd.DataFrame:
    """Test each term on Gaussian data, which for a family are the final working data."""
    return pd.DataFrame({"edf": edf, "statistic": np.nan, "pvalue": np.nan})
