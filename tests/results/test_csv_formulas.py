"""A spreadsheet that opens the summary must not compute the user's names."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from ssanova import SSANOVA
from ssanova._results.summary_rendering import FitSummary, Panel


def cells(text):
    return [cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row]


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r-A1", "-1\n+A1"])
def test_a_name_is_marked_as_text_wherever_it_stands(name):
    panel = Panel.of(name, pd.DataFrame({name: [-1.5]}, index=[name]))
    summary, marked = FitSummary("Title", "y ~ x", [panel], []), f"'{name.strip()}"
    assert cells(summary.tables[0].as_csv()) == [marked, marked, marked, "-1.5000"]
    assert cells(FitSummary("Title", name, [panel], [name]).as_csv())[1].startswith("'")


def test_negative_numbers_stay_numbers():
    x = np.linspace(0, 1, 30)
    result = SSANOVA("y ~ x", {"x": x, "y": -1e-6 * (x + np.sin(40 * x) / 9)}).fit()
    found = cells(result.summary().as_csv())
    assert not [cell for cell in found if cell.startswith("'")]
    assert float(found[found.index("x") + 1]) == pytest.approx(result.params["x"], rel=1e-3)
