"""Likely slips are refused with the remedy that works."""

import numpy as np
import pandas as pd
import pytest

from ssanova import SSANOVA, Bounds, SSANOVAError

DATA = pd.DataFrame({"x": np.linspace(0, 1, 30), "g": [*"abc"] * 10, "y": np.sin(np.arange(30))})
COUNTS = DATA.assign(hits=np.arange(30) % 4 + 1, misses=3)
DIFFERENCES = np.diff(np.eye(30), axis=0)


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda: SSANOVA("y ~ s(x)", DATA.set_index("x")), "data.reset_index()"),
        (lambda: SSANOVA("~ s(x)", DATA, response="y"), "Pass data['y']"),
        (lambda: SSANOVA("~ s(x)", DATA, response=DATA.y[1:], operator=DIFFERENCES), "'0 +'"),
        (
            lambda: SSANOVA("y ~ s(x) + g", DATA, constraints=[Bounds(0, at={"x": [0, 1]})]),
            "at= has no column 'g'",
        ),
    ],
)
def test_the_error_gives_the_remedy(slip, remedy):
    with pytest.raises(SSANOVAError) as caught:
        slip().fit()
    assert remedy in str(caught.value)


def test_counts_are_refitted_as_proportions():
    result = SSANOVA("hits + misses ~ x", COUNTS, family="binomial").fit()
    for counts in (COUNTS[["hits", "misses"]], COUNTS.hits):
        with pytest.raises(SSANOVAError, match="Pass proportions"):
            result.refit(counts)
    again = result.refit(COUNTS.hits / (COUNTS.hits + COUNTS.misses))
    np.testing.assert_allclose(again.params, result.params, atol=1e-6)
