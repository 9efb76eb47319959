import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

from ssanova import SSANOVA, Bounds, Concave, Convex, LinearConstraint, Monotone, SSANOVAError

ENGINES = pytest.mark.parametrize("engine", ["exact", "lowrank"])


def hinge(n=60, seed=0):
    """A curve that is level and then rises, with weights and replicates."""
    rng = np.random.default_rng(seed)
    x, w = rng.integers(0, 41, n) / 40, rng.uniform(0.5, 2, n)
    y = 4 * np.maximum(x - 0.5, 0) ** 2 + rng.normal(0, 0.15, n) / np.sqrt(w)
    return pd.DataFrame({"x": x, "w": w, "y": y})


def fine(data, column="x", n=3001, **others):
    return pd.DataFrame({column: np.linspace(data[column].min(), data[column].max(), n), **others})


def largest_fall(values):
    values = np.asarray(values)
    return (np.maximum.accumulate(values) - values).max()


def cubic_kernel(u, v):
    k2 = [((t - 0.5) ** 2 - 1 / 12) / 2 for t in (u, v)]
    gap = np.abs(u[:, None] - v) - 0.5
    return np.outer(*k2) - (gap**4 - gap**2 / 2 + 7 / 240) / 24


def least_penalised(X, values):
    """Return the b with Xb = values whose entries past the first two are the smallest."""
    off = scipy.linalg.null_space(X[:, :2].T).T
    beta = np.linalg.lstsq(off @ X[:, 2:], off @ values, rcond=1e-9)[0]
    return np.append(np.linalg.lstsq(X[:, :2], values - X[:, 2:] @ beta, rcond=None)[0], beta)


class TestAtFixedSmoothing:
    """The paper's problem 2.2, written out densely in the values of f at all the points."""

    smoothing = 1e-6
    at = np.linspace(0.013, 0.987, 15)
    formula = "y ~ s(x, domain=(0, 1))"

    def problem(self, data, matrix):
        """Return X, and N such that N @ b ≥ 0, for the objective ‖W½(y - Xb)‖² + ‖b[2:]‖²."""
        x = np.append(data.x, self.at)
        values, vectors = np.linalg.eigh(cubic_kernel(x, x) / (len(data) * self.smoothing))
        kept = values > 1e-13 * values[-1]
        X = np.column_stack([np.ones(len(x)), x, vectors[:, kept] * np.sqrt(values[kept])])
        return X[: len(data)], X[len(data) :], matrix @ X[len(data) :]

    def cases(self):
        eye = np.eye(len(self.at))
        mixed = np.vstack([eye[3] - 2 * eye[0], eye[:5].sum(axis=0) - eye[8], eye[1] - eye[12]])
        return {
            "bounds": (Bounds(0, at=self.at), eye),
            "monotone": (Monotone("x", at=self.at[::-1]), np.diff(eye, axis=0)),
            "convex": (Convex("x", at=self.at), np.diff(eye, 2, axis=0)),
            "concave": (Concave("x", at=self.at), -np.diff(eye, 2, axis=0)),
            "linear": (LinearConstraint({"x": self.at}, -mixed, upper=0), mixed),
        }

    def fit(self, data, constraint, engine="exact"):
        model = SSANOVA(self.formula, data, weights="w", constraints=[constraint])
        return model.fit("gcv", smoothing=self.smoothing, engine=engine)

    @pytest.mark.parametrize("case", ["bounds", "monotone", "convex", "concave", "linear"])
    def test_matches_an_independent_solver_and_meets_the_kkt_conditions(self, case):
        data, (constraint, matrix) = hinge(), self.cases()[case]
        X, grid, N = self.problem(data, matrix)
        H = X.T @ (data.w.to_numpy()[:, None] * X) + np.diag(np.arange(X.shape[1]) >= 2)
        g = X.T @ (data.w * data.y).to_numpy()
        found = scipy.optimize.minimize(
            lambda b: (b @ H @ b / 2 - g @ b, H @ b - g),
            np.zeros(len(g)),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda b: N @ b, "jac": lambda b: N},
            options={"ftol": 1e-14, "maxiter": 1000},
        )
        result = self.fit(data, constraint)
        assert_allclose(result.fittedvalues, X @ found.x, atol=1e-5)

        values = np.append(result.fittedvalues, result.predict({"x": self.at}))
        b = least_penalised(np.vstack([X, grid]), values)
        slack = N @ b
        assert slack.min() > -1e-7
        assert (active := slack < 1e-6).any()
        # The gradient is a non-negative combination of the active constraints alone.
        assert scipy.optimize.nnls(N[active].T, H @ b - g)[1] < 1e-5

    @pytest.mark.parametrize("shape", [Monotone, Convex, Concave])
    def test_constraints_at_the_knots_cost_the_low_rank_engine_nothing(self, shape):
        data = hinge()
        exact, low_rank = (self.fit(data, shape("x", at=data), e) for e in ("exact", "lowrank"))
        assert_allclose(low_rank.fittedvalues, exact.fittedvalues, atol=1e-5)

    @ENGINES
    @pytest.mark.parametrize("case", ["bounds", "convex"])
    def test_the_hat_matrix_is_the_derivative_of_the_fit(self, case, engine):
        data, step = hinge(30), 1e-6
        result = self.fit(data, self.cases()[case][0], engine)
        slopes = [
            (result.refit(data.y + step * (data.index == i)).fittedvalues - result.fittedvalues)[i]
            / step
            for i in data.index
        ]
        assert_allclose(result.hat_diag, slopes, atol=1e-4)
        trace = sum(slopes)
        assert result.df_model + 1 == pytest.approx(trace, abs=1e-3)
        assert result.edf.sum() == pytest.approx(result.df_model)
        rss = (data.w * result.resid**2).sum()
        assert result.score == pytest.approx(30 * rss / (30 - trace) ** 2, rel=1e-4)
        assert result.scale == pytest.approx(rss / (30 - trace), rel=1e-4)


@pytest.mark.parametrize("method", ["gcv", "reml", "ml"])
def test_no_nearby_smoothing_scores_better(method):
    data = hinge(100)
    model = SSANOVA("y ~ s(x)", data, constraints=[Monotone("x", at=np.linspace(0, 1, 21))])
    result = model.fit(method)
    scores = [
        model.fit(method, smoothing=result.smoothing * 10**power).score
        for power in (-0.6, -0.2, -0.1, 0, 0.1, 0.2, 0.6)
    ]
    assert result.score == pytest.approx(min(scores), rel=1e-6)
    multiples, curve = result._fitted.estimate.curve
    assert multiples[curve.argmin()] == 1
    assert result.history.score.iloc[-1] == result.score


def test_a_feasible_fit_is_returned_unchanged():
    free = SSANOVA("y ~ s(x)", hinge()).fit("gcv")
    result = SSANOVA("y ~ s(x)", hinge(), constraints=Bounds(-5, 5)).fit("gcv")
    assert result.fittedvalues.equals(free.fittedvalues)
    assert result.score == free.score


@ENGINES
def test_shapes_hold_between_the_points_of_the_grid(engine):
    data = hinge(120)
    constraints = [Monotone("x"), Convex("x"), Bounds(0, lambda frame: 0.1 + 0.7 * frame["x"])]
    result = SSANOVA("y ~ s(x)", data, weights="w", constraints=constraints).fit(engine=engine)
    grid = fine(data)
    f = result.predict(grid).to_numpy()
    assert f.min() > -1e-6
    assert -1e-4 < (f - 0.1 - 0.7 * grid.x).max() < 1e-6
    assert largest_fall(f) < 1e-6
    assert np.diff(f[::30], 2).min() > -1e-6


def test_a_step_does_not_ring_inside_the_cells():
    data = pd.DataFrame({"x": np.random.default_rng(0).uniform(size=150)})
    data["y"] = 1.0 * (data.x > 0.5)
    result = SSANOVA("y ~ s(x)", data, constraints=[Monotone("x")]).fit(smoothing=1e-12)
    assert largest_fall(result.predict(fine(data, n=20_001))) < 1e-5


def test_the_engines_agree_to_a_tenth_of_a_standard_error():
    model = SSANOVA("y ~ s(x)", hinge(300), constraints=[Monotone("x")])
    exact, low_rank = (model.fit(engine=e).get_prediction() for e in ("exact", "lowrank"))
    assert ((exact.predicted_mean - low_rank.predicted_mean) / exact.se_mean).abs().max() < 0.1


def test_standard_errors_are_the_unconstrained_ones_at_the_same_smoothing():
    result = SSANOVA("y ~ s(x)", hinge(), constraints=[Bounds(0.1)]).fit()
    free = SSANOVA("y ~ s(x)", hinge()).fit(smoothing=result.smoothing)
    ours, theirs = (r.get_prediction().se_mean / np.sqrt(r.scale) for r in (result, free))
    assert_allclose(ours, theirs)


@pytest.mark.parametrize("method", ["gcv", "reml"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_straight_fit_bends_to_meet_a_bound(method, noise):
    x = np.linspace(0, 1, 80)
    data = pd.DataFrame({"x": x, "y": 2 * x - 0.7 + noise * (-1) ** np.arange(80)})
    assert SSANOVA("y ~ s(x)", data).fit(method).df_model < 1.01
    result = SSANOVA("y ~ s(x)", data, constraints=[Bounds(0)]).fit(method)
    assert result.predict(fine(data)).min() > -1e-6
    assert np.abs(result.fittedvalues - np.maximum(2 * x - 0.7, 0)).max() < 0.15


@ENGINES
def test_a_term_held_level_has_no_degrees_of_freedom(engine):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(size=(80, 3)), columns=["x", "z", "t"])
    data["y"] = np.sin(6 * data.x) - data.z - 3 * data.t + rng.normal(0, 0.1, 80)
    constraints = [Monotone("z"), Monotone("t")]
    result = SSANOVA("y ~ s(x) + z + s(t)", data, constraints=constraints).fit(engine=engine)
    assert result.params["z"] == pytest.approx(0, abs=1e-6)
    assert_allclose(result.edf[["z", "s(t)"]], 0, atol=0.01)
    assert result.edf.sum() == pytest.approx(result.hat_diag.sum() - 1, abs=1e-4)


def test_a_surface_stays_within_its_bounds():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(80, 2)), columns=["u", "v"])
    data["y"] = 1.0 * (data.u + data.v**2 + rng.normal(0, 0.7, 80) > 1)
    result = SSANOVA("y ~ tp(u, v)", data, constraints=[Bounds(0, 1)]).fit()
    f = result.predict(result.grid("u", "v", n=151))
    assert -1e-4 < f.min() < 1e-3
    assert 1 - 1e-3 < f.max() < 1 + 1e-4


@pytest.mark.parametrize("n", [150, 600])
def test_a_convex_surface_keeps_its_bowl(n):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["u", "v"])
    truth = data.u**2 + data.v**2 / 2
    data["y"] = rng.normal(truth, 0.15)
    result = SSANOVA("y ~ tp(u, v)", data, constraints=[Convex("u"), Convex("v")]).fit()
    free = SSANOVA("y ~ tp(u, v)", data).fit()
    assert result.converged
    assert (result.fittedvalues - truth).std() < 1.1 * (free.fittedvalues - truth).std()
    f = result.predict(result.grid("u", "v", n=41)).to_numpy().reshape(41, 41)
    assert min(np.diff(f, 2, axis).min() for axis in (0, 1)) > -1e-4


def test_features_of_three_inputs_refuse_to_be_convex_everywhere():
    data = pd.DataFrame(np.random.default_rng(0).random((50, 4)), columns=[*"uvwy"])
    with pytest.raises(SSANOVAError, match="need the exact engine"):
        SSANOVA("y ~ tp(u, v, w)", data, constraints=[Convex("u")]).fit(engine="lowrank")


def test_gcv_does_not_run_on_to_interpolate_labels():
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.normal(size=(140, 2)), columns=["u", "v"])
    data["y"] = 1.0 * (data.u + data.v**2 + rng.normal(0, 0.5, 140) > 1)
    free = SSANOVA("y ~ tp(u, v)", data).fit("gcv")
    bounds = Bounds(0, 1, at=free.grid("u", "v", n=15))
    result = SSANOVA("y ~ tp(u, v)", data, constraints=[bounds]).fit("gcv")
    assert (free.smoothing / result.smoothing).item() < 2


def test_a_sum_of_many_curves_is_bounded_at_every_combination():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.uniform(size=(100, 4)), columns=list("abcd"))
    data["y"] = np.sin(5 * data.a) + data.b + 3 * (data.c - 0.5) ** 2 + rng.normal(0, 0.2, 100)
    model = SSANOVA("y ~ s(a) + s(b) + s(c) + s(d)", data, constraints=[Bounds(upper=1.8)])
    lines = pd.concat([fine(data, name) for name in "abcd"], axis=1)
    assert model.fit(smoothing=1e-4).components(lines).max().sum() == pytest.approx(1.8, abs=3e-4)


@ENGINES
def test_a_shape_holds_at_every_level(engine):
    data = hinge(120).assign(g=["a", "b", "c"] * 40)
    data["y"] += np.where(data.g == "b", 0.4 * np.cos(5 * data.x), 0)
    result = SSANOVA("y ~ s(x) * g + w", data, constraints=[Monotone("x")]).fit(engine=engine)
    for level in "abc":
        assert largest_fall(result.predict(fine(data, g=level, w=1.0))) < 1e-4


def test_scattered_points_each_get_a_slope():
    data = hinge(80)
    result = SSANOVA("y ~ s(x) * s(w)", data, constraints=[Monotone("x", at=data)]).fit(
        smoothing=1e-5
    )
    assert -0.02 < result.derivative(data, "x").predicted_mean.min() < 0.02


def test_ordered_levels():
    levels = pd.CategoricalDtype(["low", "mid", "high", "top"], ordered=True)
    g = pd.Series(list(levels.categories) * 10, dtype=levels)
    data = pd.DataFrame({"g": g, "y": np.tile([0, 2, 1, 3], 10) + np.repeat([-0.1, 0.1], 20)})
    for at in (None, data):
        result = SSANOVA("y ~ g", data, constraints=[Monotone("g", at=at)]).fit()
        assert_allclose(result.fittedvalues[:4], [0, 1.5, 1.5, 3], atol=1e-6)


def test_expressions_offsets_and_dates():
    data = hinge(80)
    data["dose"], data["day"] = 10 ** (6 * data.x), pd.Timestamp("2024-01-01", tz="Asia/Tokyo")
    data["day"] += pd.to_timedelta(400 * data.x, unit="D")
    logged = SSANOVA("y ~ s(np.log(dose))", data, constraints=[Monotone("dose")]).fit("gcv")
    assert largest_fall(logged.predict({"dose": 10 ** (6 * fine(data).x)})) < 1e-5
    dated = SSANOVA("y ~ s(day)", data, constraints=[Monotone("day")]).fit("gcv")
    assert largest_fall(dated.predict(dated.grid("day", n=2000))) < 1e-5
    offset = SSANOVA("y ~ s(x) + offset(w)", data, constraints=[Bounds(0)]).fit()
    assert offset.predict(fine(data, w=data.w.min())).min() == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("gain", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e8)])
def test_units_do_not_matter(gain, shift):
    def fitted(data, floor):
        model = SSANOVA("y ~ s(x)", data, constraints=[Monotone("x"), Bounds(floor)])
        return model.fit().fittedvalues

    data = hinge()
    moved = data.assign(y=gain * data.y + shift, x=data.x + 1.7e4)
    assert_allclose((fitted(moved, shift) - shift) / gain, fitted(data, 0), atol=2e-4)


def test_equal_bounds_and_duplicates_make_an_equation():
    through = Bounds([0.3, 0.3, 0.0], [0.3, 0.3, 0.0], at=[0.2, 0.2 + 1e-13, 0.9])
    result = SSANOVA("y ~ s(x)", hinge(), constraints=[through, through]).fit()
    assert_allclose(result.predict({"x": [0.2, 0.9]}), [0.3, 0], atol=1e-7)


@ENGINES
def test_functionals_are_fitted_under_constraints(engine):
    data = hinge(90).sort_values("x")
    means = np.kron(np.eye(30), np.full(3, 1 / 3))
    model = SSANOVA(
        "~ s(x)", data, operator=means, response=means @ data.y, constraints=Bounds(0.05)
    )
    result = model.fit("gcv", engine=engine)
    assert result.predict(fine(data)).min() == pytest.approx(0.05, abs=1e-6)
    assert result.hat_diag.sum() == pytest.approx(result.df_model + 1, abs=1e-5)
    assert result.score == pytest.approx(30 * result.deviance / result.df_resid**2)


def test_refit_and_pickle_keep_the_constraints():
    data = hinge()
    result = pickle.loads(pickle.dumps(SSANOVA("y ~ s(x)", data, constraints=[Bounds(0)]).fit()))
    anew = SSANOVA("y ~ s(x)", data.assign(y=data.y - 0.3), constraints=[Bounds(0)]).fit()
    assert_allclose(result.refit(data.y - 0.3).fittedvalues, anew.fittedvalues, atol=1e-5)


@ENGINES
def test_infeasible_constraints_are_named(engine):
    constraints = [Bounds(-9, 9), Monotone("x"), Bounds(1, at=[0.301]), Bounds(None, 0, at=[0.35])]
    with pytest.raises(SSANOVAError, match=r"infeasible.*Monotone\('x'\).*lower=1.*upper=0") as e:
        SSANOVA("y ~ s(x)", hinge(), constraints=constraints).fit(engine=engine)
    assert "-9" not in str(e.value)


@pytest.mark.parametrize(
    ("formula", "constraints", "message"),
    [
        ("y ~ s(x)", [Bounds(1, 0)], "infeasible"),
        ("y ~ s(x)", [Bounds(0.5), Bounds(upper=0.499)], "infeasible"),
        ("y ~ x", [Bounds([0, 1, 0], [0, 1, 0], at=[0, 0.5, 1])], "infeasible"),
        ("y ~ x - 1", [Bounds(1)], "infeasible"),
        ("y ~ s(x)", [Monotone("X")], "Did you mean 'x'"),
        ("y ~ s(x) + g", [Monotone("g")], "'g' is a factor"),
        ("y ~ s(x)", [Bounds(np.nan)], "NaN"),
        ("y ~ s(x)", [Bounds("low")], "must be a number"),
        ("y ~ s(x)", [Bounds(lambda frame: frame["w"])], "pass at="),
        ("y ~ s(x)", [Bounds(0, at=[0.1, np.nan])], "missing values"),
        ("y ~ s(x) + w", [Bounds(0, at={"x": [0.1]})], "no column 'w'"),
        ("y ~ s(x)", [LinearConstraint([0.1, 0.2], [[1, 1, 1]], 0)], "each of 2 points"),
        ("y ~ s(x)", ["monotone"], "takes a list of"),
    ],
)
def test_unusable_constraints_are_refused(formula, constraints, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(formula, hinge().assign(g=["a", "b"] * 30), constraints=constraints).fit()
