"""One suite of properties for every marginal space."""

import numpy as np
import pytest
import scipy.linalg
from scipy import integrate, special

from ssanova._engines.lowrank.products import marginal_features
from ssanova._spaces.functional import cubic_features
from ssanova._spaces.lags import Lagged
from ssanova._spaces.levels import Nominal, OrderedLevels, RandomEffect
from ssanova._spaces.matern import Matern
from ssanova._spaces.parametric import Coded, Linear
from ssanova._spaces.related import Related
from ssanova._spaces.signal import Signal
from ssanova._spaces.sphere import Sphere
from ssanova._spaces.spline import Spline
from ssanova._spaces.thin_plate import ThinPlate

RNG = np.random.default_rng(0)
N = 40
NODES, WEIGHTS = np.polynomial.legendre.leggauss(400)


def spline(m, periodic):
    return Spline(2, 5, m, periodic), RNG.uniform(2.1, 4.9, N), 3.5 + 1.5 * NODES, WEIGHTS / 2


def levels(space):
    centred = not isinstance(space, RandomEffect)
    return space, np.arange(N) % 6, np.arange(6), np.full(6, centred / 6)


def plate(d, m):
    x, shares = RNG.normal(10, 3, (N, d)), RNG.dirichlet(np.full(N, 5))
    return ThinPlate(tuple("abc"[:d]), m, x, shares, np.ones(d)), x, x, shares


def globe():
    latitude, longitude = np.degrees(np.arcsin(NODES)), np.arange(0, 360, 1.5)
    grid = np.stack(np.meshgrid(latitude, longitude, indexing="ij"), axis=-1).reshape(-1, 2)
    weights = np.repeat(WEIGHTS, len(longitude))
    return Sphere(), RNG.uniform([-90, -180], [90, 180], (N, 2)), grid, weights / weights.sum()


def uncentred(space, x):
    return space, x, x, np.zeros(N)


def related():
    root = RNG.normal(size=(6, 6))
    return uncentred(Related.of(*np.linalg.eigh(root @ root.T)), np.arange(N) % 6)


def curves(is_lagged):
    x, along = RNG.random((N, 7)), cubic_features(np.arange(7.0), 7)
    if not is_lagged:
        return uncentred(Signal(("constant", "linear"), np.arange(7.0), along), x)
    pairs = np.indices((3, 3)).reshape(2, -1)
    return uncentred(Lagged(Spline(0, 1).basis(x[:, 0], np.ones(N), 5), along, pairs), x)


# Each case is a space, some inputs, and the quadrature rule of the average that it is centred by.
CASES = {
    **{f"spline m={m}": spline(m, False) for m in (1, 2, 3)},
    **{f"periodic m={m}": spline(m, True) for m in (1, 2, 3)},
    **{kind.__name__: levels(kind(6)) for kind in (Nominal, OrderedLevels, RandomEffect)},
    **{f"plate d={d} m={m}": plate(d, m) for d, m in [(1, 2), (2, 2), (2, 3), (3, 2)]},
    "sphere": globe(),
    **{f"gp {nu}": uncentred(Matern(2, nu, 0.3), RNG.random((N, 2))) for nu in (0.5, 1.5, 2.5)},
    "related": related(),
    "signal": curves(False),
    "lags": curves(True),
    "contrast": (
        Coded(("b",), np.array([[-0.5], [0.5]])),
        np.arange(N) % 2,
        np.arange(2),
        np.ones(2),
    ),
    "linear": (Linear(("a", "b")), RNG.normal(size=(N, 2)), np.zeros((1, 2)), np.ones(1)),
}


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    return request.param


def kernel(space, x, y):
    return space.kernel(space.prepare(x)[:, :, None], space.prepare(y)[:, None, :])


def features(basis, x):
    return marginal_features(basis, x).T


def test_kernel_is_symmetric_and_positive_semi_definite(case):
    space, x, *_ = case
    K = kernel(space, x, x)
    np.testing.assert_allclose(K, K.T, atol=1e-12 * K.max())
    assert np.linalg.eigvalsh(K).min() >= -1e-12 * K.max()
    assert K.any() == space.penalised


def test_paired_kernel_is_the_diagonal(case):
    space, x, *_ = case
    paired = space.kernel(space.prepare(x), space.prepare(x[::-1]))
    np.testing.assert_allclose(paired, np.diag(kernel(space, x, x[::-1])), atol=1e-12)


def test_both_parts_average_to_zero(case):
    space, x, nodes, weights = case
    assert np.abs(weights @ kernel(space, nodes, x[:5])).max() <= 1e-4 * kernel(space, x, x).max()
    np.testing.assert_allclose(weights @ space.null(nodes), 0, atol=1e-12)


def test_full_rank_features_are_the_null_space_and_the_kernel(case):
    space, x, *_ = case
    basis, M = space.basis(x, np.ones(N), N), len(space.null_names)
    Z, K = features(basis, x), kernel(space, x, x)
    assert Z.shape == (N, M + basis.rank)
    np.testing.assert_allclose(Z[:, :M], space.null(x), atol=1e-10)
    np.testing.assert_allclose(Z[:, M:] @ Z[:, M:].T, K, atol=1e-9 * K.max())


def test_truncated_features_leave_a_small_positive_remainder(case):
    space, x, *_ = case
    Z = features(space.basis(x, np.ones(N), 10), x)[:, len(space.null_names) :]
    K, contrasts = kernel(space, x, x), scipy.linalg.null_space(np.ones((1, N)))
    remainder = contrasts.T @ (K - Z @ Z.T) @ contrasts
    least_possible = np.linalg.eigvalsh(K)[: N - 10].sum()
    assert np.linalg.eigvalsh(remainder).min() >= -1e-7 * K.max()
    assert np.trace(remainder) <= 4 * least_possible + 1e-12 * K.max()


@pytest.mark.parametrize("m", [1, 2, 3])
def test_spline_kernel_is_the_bernoulli_formula(m):
    def k(r, u):
        numbers = special.bernoulli(r)
        return sum(
            special.comb(r, j) * numbers[j] * u ** (r - j) for j in range(r + 1)
        ) / special.factorial(r)

    u = RNG.random(9)
    wanted = np.outer(k(m, u), k(m, u)) + (-1) ** (m - 1) * k(2 * m, np.abs(u - u[:, None]))
    np.testing.assert_allclose(kernel(Spline(0, 1, m), u, u), wanted, atol=1e-12)


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("end, outward", [(0, -1), (1, 1)])
def test_spline_continues_as_its_taylor_polynomial(m, end, outward):
    space, inside = Spline(0, 1, m), np.array([0.3, 0.6])
    near, far = end - outward * np.linspace(0, 0.2, 12), end + outward * np.array([0.1, 0.7])
    for column, centre in enumerate(inside):
        piece = np.polynomial.Polynomial.fit(
            near - end, kernel(space, near, inside)[:, column], 2 * m
        )
        wanted = piece.convert().cutdeg(m - 1)(far - end)
        np.testing.assert_allclose(kernel(space, far, np.array([centre]))[:, 0], wanted, atol=1e-8)
    x = np.array([-0.5, -0.2, 0, 0.4, 1, 1.3, 2])
    assert np.linalg.eigvalsh(kernel(space, x, x)).min() > -1e-15
    data = RNG.random(30)
    basis = space.basis(data, np.ones(30), 30)
    product = features(basis, far)[:, m - 1 :] @ features(basis, data)[:, m - 1 :].T
    np.testing.assert_allclose(product, kernel(space, far, data), atol=1e-5)


def test_sphere_kernel_is_wahbas_integral():
    for degrees in (5, 60, 90, 179):
        z = np.cos(np.radians(degrees))
        q = integrate.quad(lambda h, z=z: (1 - h) ** 2 / np.sqrt(1 - 2 * h * z + h * h), 0, 1)[0]
        got = kernel(Sphere(), np.array([[0.0, 0.0]]), np.array([[0.0, degrees]]))
        assert got[0, 0] == pytest.approx(q - 1 / 3, abs=1e-9)


def test_ordinal_kernel_inverts_the_difference_penalty():
    D = np.diff(np.eye(6), axis=0)
    codes = np.arange(6)
    np.testing.assert_allclose(
        kernel(OrderedLevels(6), codes, codes), np.linalg.pinv(D.T @ D), atol=1e-12
    )
