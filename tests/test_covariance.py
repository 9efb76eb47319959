"""`CholeskyCovariance` against the paper's normal equations, the truth, and invariances."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import CholeskyCovariance, SSANOVAError, SSANOVAWarning
from ssanova.matrix import fit_kernels

from benchmarks.covariance import DESIGNS, GRID, TRUTHS, entropy_loss, simulate

AR, SYMMETRY, _ = TRUTHS.values()


def model(data, **options):
    return CholeskyCovariance(data, **{"response": "y", "time": "t", "subject": "id"} | options)


def wide(data):
    return data.pivot(index="id", columns="t", values="y").to_numpy()


@pytest.fixture(scope="module")
def data():
    return simulate(AR, DESIGNS["balanced"], np.random.default_rng(0))


@pytest.fixture(scope="module")
def result(data):
    return model(data).fit()


@pytest.mark.parametrize("truth", [AR, SYMMETRY], ids=["ar", "symmetry"])
@pytest.mark.parametrize("seed", range(3))
def test_half_the_entropy_loss_of_the_sample_covariance(truth, seed):
    data = simulate(truth, DESIGNS["balanced"], np.random.default_rng(seed))
    found = model(data).fit()
    assert found.converged
    sample = entropy_loss(truth(GRID), np.cov(wide(data).T))
    assert entropy_loss(truth(GRID), found.covariance(GRID)) < sample / 2


@pytest.mark.parametrize("truth", [AR, SYMMETRY], ids=["ar", "symmetry"])
@pytest.mark.parametrize("design", ["missed", "irregular"])
def test_unbalanced_data_beat_the_sample_covariance_of_balanced_data(truth, design):
    data = simulate(truth, DESIGNS[design], np.random.default_rng(1))
    # That loss is about p(p + 1) / 2N = 2.
    assert entropy_loss(truth(GRID), model(data).fit().covariance(GRID)) < 1


@pytest.mark.parametrize("options", [{"method": "gcv"}, {"method": "reml", "scale": 1.0}])
def test_thin_plate_with_known_variances_solves_the_papers_equation_8(options):
    t, rng = np.array([0.0, 1, 2, 4, 5, 7, 8]), np.random.default_rng(2)
    data = simulate(AR, lambda _: t, rng, subjects=30)
    data["y"] -= 10 + np.sin(data.t / 3)
    Y, (j, k) = wide(data), np.tril_indices(len(t), -1)
    W = np.vstack([(j == row) * y[k] for y in Y for row in range(1, len(t))])
    points = np.column_stack([t[j] - t[k], (t[j] + t[k]) / 2])
    r = np.linalg.norm(points - points[:, None], axis=2)
    S, E = np.column_stack([np.ones(len(j)), points]), r**2 * np.log(r + (r == 0))
    weights = np.tile(1 / (1 + t[1:] / 4), len(Y))
    wanted = fit_kernels(Y[:, 1:].ravel(), W @ S, [W @ E @ W.T], weights=weights, **options)

    known = model(data, mean="zero", surface="thin-plate", variances=lambda t: 1 + t / 4)
    found = known.fit(options["method"])
    phi = S @ wanted.params + E @ W.T @ wanted.coefficients[0]
    assert_allclose(found.autoregression(t)[j, k], phi, atol=1e-4)
    assert_allclose(found.innovation_variances(t), 1 + t / 4)


def test_precision_is_the_modified_cholesky_decomposition(result):
    T, D = np.eye(12) - result.autoregression(), result.innovation_variances()
    assert result.times.tolist() == GRID.tolist()
    assert_allclose(result.precision(GRID), T.T @ (T / D[:, None]), atol=1e-9)


def test_any_times_belong_to_one_process(result):
    fine = np.arange(-40, 150) / 10
    C = result.covariance(fine)
    assert np.array_equal(C, C.T) and np.linalg.eigvalsh(C)[0] > 0
    assert_allclose(C @ result.precision(fine), np.eye(len(fine)), atol=1e-8)
    some = [150, 3, 77, 40, 41]
    assert_allclose(result.covariance(fine[some]), C[np.ix_(some, some)], atol=1e-12)
    between = GRID[:-1] + 0.5
    assert entropy_loss(AR(between), result.covariance(between)) < 0.7
    assert_allclose(result.covariance(3), [[C[70, 70]]])


def test_times_come_back_in_the_order_given(result):
    order = np.random.default_rng(0).permutation(12)
    for name in ["covariance", "correlation", "precision", "autoregression"]:
        matrix = getattr(result, name)
        assert_allclose(matrix(GRID[order]), matrix()[np.ix_(order, order)], atol=1e-10)
    for vector in [result.mean, result.innovation_variances]:
        assert_allclose(vector(GRID[order]), vector()[order])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_order_of_rows(data, result, unit):
    moved = data.assign(y=(data.y + 1e4) * unit, t=(data.t + 1e3) / unit, id=data.id.astype(str))
    found = model(moved.sample(frac=1, random_state=0)).fit()
    assert_allclose(found.covariance((GRID + 1e3) / unit) / unit**2, result.covariance(), atol=2e-3)


@pytest.mark.parametrize("origin", [pd.Timestamp("2021-01-04", tz="Asia/Tokyo"), pd.Timedelta(0)])
def test_dates_and_durations(data, result, origin):
    times = origin + pd.to_timedelta(7 * GRID, unit="D")
    found = model(data.assign(t=times[data.t.astype(int)])).fit()
    assert found.times.tolist() == times.tolist()
    assert_allclose(found.covariance(list(times)), result.covariance(), atol=1e-4)
    found.plot()[0].figure.canvas.draw()
    plt.close("all")
    with pytest.raises(SSANOVAError, match="Convert it"):
        found.covariance([1, 2])


def test_mean(data, result):
    assert_allclose(result.mean(), 10 + np.sin(GRID / 3), atol=0.6)
    constant = model(data, mean="constant").fit()
    centred = model(data.assign(y=data.y - data.y.mean()), mean="zero").fit()
    assert_allclose(constant.covariance(), centred.covariance(), atol=1e-6)


def test_variance_that_grows_a_millionfold():
    def truth(t):
        return np.outer(2**t, 2**t) * 0.6 ** np.abs(t - t[:, None])

    data = simulate(truth, DESIGNS["balanced"], np.random.default_rng(0))
    assert entropy_loss(truth(GRID), model(data).fit().covariance()) < 1


def test_missing_values_drop_their_rows(data):
    holed = data.astype({"id": "Int64"})
    holed.loc[3, "y"], holed.loc[50, "t"], holed.loc[99, "id"] = np.nan, np.nan, pd.NA
    before, found = holed.copy(), model(holed).fit()
    assert found.nobs == 477
    assert_allclose(found.covariance(), model(holed.dropna()).fit().covariance())
    pd.testing.assert_frame_equal(holed, before)
    with pytest.raises(SSANOVAError, match="'y' is missing"):
        model(holed, missing="raise")


@pytest.mark.parametrize("surface", ["tensor", "thin-plate"])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_few_times_give_nearly_the_sample_covariance(count, surface):
    data = simulate(AR, lambda _: GRID[:count], np.random.default_rng(count), subjects=300)
    found = model(data, surface=surface).fit().covariance()
    assert entropy_loss(np.cov(wide(data).T), found) < 0.03


def test_subjects_that_each_cover_part_of_the_study():
    rng = np.random.default_rng(4)
    data = simulate(AR, lambda rng: GRID[:4] + rng.integers(9), rng, subjects=150)
    found = model(data).fit()
    assert not np.tril(found.autoregression(), -4).any()
    assert entropy_loss(AR(GRID), found.covariance(GRID)) < 0.7


@pytest.mark.parametrize(
    "options", [{"method": "GCV"}, {"method": "ubre"}, {"method": "ml"}, {"engine": "lowrank"}]
)
def test_other_criteria_and_engines(data, result, options):
    assert entropy_loss(result.covariance(), model(data).fit(**options).covariance()) < 0.3


def test_running_out_of_rounds_warns(data):
    with pytest.warns(SSANOVAWarning, match="did not converge"):
        assert not model(data).fit(maxiter=1).converged


def test_pickle(result):
    assert_allclose(pickle.loads(pickle.dumps(result)).covariance(), result.covariance())


def test_plots_draw_the_fit_on_the_axes_given(data):
    found = model(data.rename(columns={"t": r"$\week_$"}), time=r"$\week_$").fit()
    figure, axes = plt.subplots(2, 2)
    assert found.plot("covariance", ax=axes[1, 1]) is axes[1, 1]
    assert list(found.plot(ax=axes)) == list(axes.ravel()[:3])
    figure.canvas.draw()
    assert_allclose(axes[1, 1].collections[0].get_array(), found.covariance())
    assert_allclose(axes[0, 1].lines[1].get_ydata(), found.innovation_variances())
    plt.close(figure)


REFUSALS = {
    "Did you mean 'id'": lambda d: model(d, subject="ID"),
    "three different columns": lambda d: model(d, subject="t"),
    "id 0 has more than one row at t 3.0": lambda d: model(pd.concat([d, d.iloc[[3]]])),
    "at least 3 subjects": lambda d: model(d.assign(id=d.index)),
    "'y' is constant": lambda d: model(d.assign(y=1.0)),
    "same for every subject at t 0.0": lambda d: model(d.assign(y=d.y * d.t)),
    "determined by time and": lambda d: model(d.assign(y=d.id**2)).fit(),
    "'y' is determined by": lambda d: model(d.assign(y=d.t + d.id, t=d.t + d.id)).fit(),
    "infinite": lambda d: model(d.assign(y=d.y.where(d.index != 5, np.inf))),
    "'t' must hold numbers": lambda d: model(d.assign(t=d.t.map(lambda t: "abcdefghijkl"[int(t)]))),
    "no usable rows": lambda d: model(d.assign(y=np.nan)),
    "Unknown surface": lambda d: model(d, surface="cubic"),
    "must be a positive number": lambda d: model(d, variances=-1),
    "one positive number for each": lambda d: model(d, variances=lambda t: t).fit(),
    "Pairs of visits": lambda d: model(
        {"y": np.arange(9000) % 7, "t": np.arange(9000), "id": np.arange(9000) % 3}
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(data, message):
    with pytest.raises(SSANOVAError, match=message):
        REFUSALS[message](data)


@pytest.mark.parametrize(
    ("times", "message"),
    [([1, 2, 1], "repeats 1"), ([1, np.nan], "missing"), ([], "vector"), (range(6000), "limit")],
)
def test_bad_times(result, times, message):
    with pytest.raises(SSANOVAError, match=message):
        result.covariance(times)


@pytest.mark.parametrize("zone", ["tzlocal()", "dateutil/Asia/Tokyo", "UTC+05:30"])
def test_the_plot_shows_dates_in_any_zone(data, zone):
    dates = pd.Timestamp("2021-01-01", tz=zone) + pd.to_timedelta(data.t, "D")
    axes = model(data.assign(t=dates)).fit().plot()
    plt.tight_layout()
    shown = axes[1].xaxis.get_major_locator().tz
    assert dates[0].tz_convert(shown).utcoffset() == dates[0].utcoffset()
