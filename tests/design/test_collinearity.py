"""The unpenalised columns of wide factors, which are summed by their cells."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError

from marks import misspecified

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(900, 3)), columns=["x", "z", "y"])
DATA = DATA.assign(a=RNG.integers(25, size=900), b=RNG.integers(12, size=900), w=np.exp(DATA.z))


@pytest.mark.parametrize("terms", ["x + C(a) + z", "0 + C(a) + C(b, Sum)", "C(a) + x * C(b)"])
@misspecified
def test_the_fit_is_weighted_least_squares(terms):
    ours = SSANOVA(f"y ~ {terms}", DATA, weights="w").fit(engine="lowrank")
    theirs = smf.wls(f"y ~ {terms}", DATA, weights=DATA.w).fit()
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-10)
    assert_allclose(ours.get_prediction().se_mean, theirs.get_prediction().se_mean)


def test_a_column_that_is_constant_within_levels_is_refused():
    with pytest.raises(SSANOVAError, match="collinear"):
        SSANOVA("y ~ C(a) + s(x) + u", DATA.assign(u=np.sqrt(DATA.a)))
