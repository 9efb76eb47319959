"""`tp` and `sphere` in whole fits, against fields::Tps and dense formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.spatial.distance import cdist

from ssanova import SSANOVA

from kriging import Kriging, assert_agree, cubic_kernel, thetas

FOLDER = Path(__file__).parent / "r_output"
DATA = pd.read_csv(FOLDER / "surfaces_data.csv")  # its last 20 rows replicate the first 20 sites
DATA["free"] = np.random.default_rng(0).normal(size=len(DATA))
FIELDS = dict(list(pd.read_csv(FOLDER / "surfaces_fields.csv").groupby(["formula", "weighted"])))
SITES = DATA[["u", "v"]].to_numpy()
PLANE = np.column_stack([np.ones(len(DATA)), SITES])


def green(a, b):
    r = cdist(a, b)
    return r**2 * np.log(r + (r == 0)) / (8 * np.pi)


@pytest.mark.parametrize(("formula", "weighted"), FIELDS)
def test_fields(formula, weighted):
    wanted, data = FIELDS[formula, weighted], DATA[:70]
    model = SSANOVA(formula, data, weights="weight" if weighted else None)
    # Tps does not search near interpolation, where V can have a lower minimum.
    assert model.fit("gcv", engine="exact").score <= wanted.score.iloc[0] * (1 + 1e-6)
    result = model.fit("gcv", engine="exact", start=3 * wanted["lambda"].iloc[0] / 70)
    assert_allclose(result.score, wanted.score.iloc[0], rtol=1e-6)
    assert_allclose(70 * result.smoothing, wanted["lambda"].iloc[0], rtol=5e-3)
    assert_allclose(result.df_model + 1, wanted.trace.iloc[0], rtol=1e-3)
    shifted = data.assign(u=data.u + 0.05, v=data.v + 0.05, w=data.w + 0.05)[:10]
    assert_allclose(result.predict(shifted), wanted.shifted, atol=5e-4)
    assert_agree(model.fit("gcv", engine="lowrank"), result)


@pytest.mark.parametrize("covariates", [[], ["follows"], ["free"], ["follows", "free"]], ids=str)
@pytest.mark.parametrize("method", ["reml", "gcv"])
def test_replicates_and_covariates(covariates, method):
    model = SSANOVA(" + ".join(["y ~ tp(u, v)", *covariates]), DATA, weights="weight")
    result = model.fit(method, engine="exact")
    S, K = np.column_stack([PLANE, DATA[covariates]]), thetas(result).item() * green(SITES, SITES)
    wanted = Kriging(DATA.y.to_numpy(), S, K, DATA.weight.to_numpy())
    assert_allclose(result.score, wanted.score(method), rtol=1e-8)
    assert_allclose(result.fittedvalues, wanted.hat @ DATA.y, atol=1e-8)
    assert_allclose(result.hat_diag, wanted.hat.diagonal(), atol=1e-8)
    slopes, variances = wanted.predict(np.eye(S.shape[1])[3:], 0 * K[: len(covariates)], 0)
    assert_allclose(result.params[covariates], slopes, rtol=1e-6)
    assert_allclose(result.bse[covariates] ** 2, result.scale * variances, rtol=1e-6)
    assert_agree(model.fit(method, engine="lowrank"), result)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize(("method", "distance"), [("gcv", 1e-15), ("gcv", 1e-10), ("reml", 1e-6)])
def test_near_replicates_give_the_fit_of_replicates(engine, method, distance):
    moved = DATA.assign(u=DATA.u + distance * DATA.free)
    found, wanted = (SSANOVA("y ~ tp(u, v)", d).fit(method, engine=engine) for d in (moved, DATA))
    assert_allclose(found.fittedvalues, wanted.fittedvalues, atol=1e-3)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_rotation_and_map_units_do_not_matter(engine):
    east, north = (1e4 * SITES @ [[0.6, 0.8], [-0.8, 0.6]] + [5e5, 4e6]).T
    found = SSANOVA("y ~ tp(u, v)", DATA.assign(u=east, v=north)).fit(engine=engine)
    wanted = SSANOVA("y ~ tp(u, v)", DATA).fit(engine=engine)
    assert_allclose(found.fittedvalues, wanted.fittedvalues, atol=5e-3)


def test_as_many_sites_as_polynomials_leave_a_plane():
    data = DATA.iloc[np.arange(90) % 3].assign(y=DATA.y.to_numpy())
    result = SSANOVA("y ~ tp(u, v)", data).fit()
    assert_allclose(result.fittedvalues, data.groupby("u").y.transform("mean"))
    assert_allclose(result.df_model, 2)


def test_knots_give_the_basis_functions_of_gcvpacks_appendix_2():
    knots = np.random.default_rng(1).uniform(size=(25, 2)) * [1, 3]
    result = SSANOVA("y ~ tp(u, v, knots=knots)", DATA, context={"knots": knots}).fit("gcv")
    F2 = scipy.linalg.null_space(np.column_stack([np.ones(25), knots]).T)
    X = green(SITES, knots) @ F2
    K = X @ np.linalg.solve(F2.T @ green(knots, knots) @ F2, X.T)
    wanted = Kriging(DATA.y.to_numpy(), PLANE, thetas(result).item() * K)
    assert_allclose(result.score, wanted.score("gcv"), rtol=1e-7)
    assert_allclose(result.fittedvalues, wanted.hat @ DATA.y, atol=1e-7)


def test_product_with_a_spline():
    model = SSANOVA("y ~ tp(u, v) * s(w, domain=(0, 2))", DATA)
    F, w = np.linalg.qr(PLANE)[0], DATA.w.to_numpy() / 2
    off = np.eye(len(F)) - F @ F.T
    plane, plate = len(F) * F[:, 1:] @ F[:, 1:].T, off @ green(SITES, SITES) @ off
    line, curve = np.outer(w - 0.5, w - 0.5), cubic_kernel(w, w)
    K = plate + curve + plate * line + plane * curve + plate * curve
    S = np.hstack([PLANE, F[:, 1:] * (w - 0.5)[:, None], w[:, None]])
    result = model.fit(engine="exact", smoothing=1 / (30 * len(F)))
    assert len(result.smoothing) == 5
    assert_allclose(result.score, Kriging(DATA.y.to_numpy(), S, 30 * K).score("reml"), rtol=1e-8)
    assert_agree(model.fit(engine="lowrank"), model.fit(engine="exact"))


@pytest.fixture(scope="module")
def globe():
    rng = np.random.default_rng(2)
    xyz = rng.normal(size=(120, 3))
    xyz /= np.linalg.norm(xyz, axis=1, keepdims=True)
    x, y, z = xyz.T
    angles = {"lat": np.degrees(np.arcsin(z)), "lon": np.degrees(np.arctan2(y, x))}
    return xyz, pd.DataFrame(angles | {"y": np.sin(3 * x) + z**2 + 0.3 * rng.normal(size=120)})


def test_sphere_against_the_integral_that_defines_its_kernel(globe):
    xyz, data = globe
    model, z = SSANOVA("y ~ sphere(lat, lon)", data), np.minimum(xyz @ xyz.T, 1)
    q = quad_vec(lambda h: (1 - h) ** 2 / np.sqrt((1 - h) ** 2 + 2 * h * (1 - z)), 0, 1)[0]
    result = model.fit(engine="exact")
    wanted = Kriging(data.y.to_numpy(), np.ones((120, 1)), thetas(result).item() * (q - 1 / 3))
    assert_allclose(result.score, wanted.score("reml"), rtol=1e-6)
    assert_allclose(result.fittedvalues, wanted.hat @ data.y, atol=1e-6)
    assert_agree(model.fit(engine="lowrank"), result)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_sphere_has_no_seam(globe, engine):
    result = SSANOVA("y ~ sphere(lat, lon)", globe[1]).fit(engine=engine)
    one = result.predict({"lat": [10, 90, -30], "lon": [180, 0, -20]})
    other = result.predict({"lat": [10, 90, -30], "lon": [-180, 123, 340]})
    assert_allclose(one, other, atol=1e-9)


def test_a_quadratic_null_space_is_called_polynomial_and_answers_to_linear():
    data = pd.DataFrame(np.random.default_rng(0).random((60, 4)), columns=[*"xzwy"])
    model = SSANOVA("y ~ tp(x, z, m=3) * s(w)", data)
    name = "tp(x, z):s(w)[polynomial, smooth]"
    for key in (name, name.replace("polynomial", "linear")):
        assert model.fit(smoothing={key: 0.125}).smoothing[name] == pytest.approx(0.125)
