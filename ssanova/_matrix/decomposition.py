"""One smoothing parameter: the decomposition that serves every λ and every response.

Kernels, dense features and sparse features all reduce to ridge regression on orthonormal columns
U, as in Bates et al. (1987). Everything here has rows of unit weight.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ssanova._linalg import EPS, Array, add_product, eigh, gram, matmul, squared_norm
from ssanova._matrix.forms import (
    Features,
    Kernels,
    ResponseFit,
    Watcher,
    frobenius_norm,
    quadratic_forms,
    times,
)
from ssanova._matrix.inputs import Unpenalised
from ssanova._matrix.spectrum import Spectrum
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.problem import is_rounding, rounding_floor
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import require_scorable


@dataclass(frozen=True)
class Orthonormal:
    """Orthonormal columns U = X T. With T, a sparse X need never be made dense."""

    X: Any
    T: Array | None = None

    def coordinates(self, y: Array) -> Array:
        """Return U'y."""
        products = times(self.X.T, y)
        return products if self.T is None else matmul(self.T.T, products)

    def combine(self, z: Array) -> Array:
        """Return Uz."""
        return times(self.X, z if self.T is None else matmul(self.T, z))

    def diagonal(self, shares: Array) -> Array:
        """Return the diagonal of U diag(shares) U'."""
        if self.T is None:
            return np.einsum("ij,ij,j->i", self.X, self.X, shares)
        return quadratic_forms(self.X, matmul(self.T * shares, self.T.T))


@dataclass(frozen=True)
class Decomposition:
    """The kernel, projected off S, as U diag(values) U'.

    Attributes
    ----------
    unprojected, ceiling : as in `Spectrum`.
    along : F'Q (M, n) for a kernel, or F'Z (M, p) for features.
    V : (p, a) the right singular vectors of the projected features; None for a kernel.
    discarded : the squared Frobenius norm of what truncation left out.
    limits : the least and greatest θ to search.
    """

    fixed: Unpenalised
    U: Orthonormal
    values: Array
    unprojected: Array
    along: Array
    V: Array | None = None
    ceiling: float = np.inf
    discarded: float = 0.0
    limits: tuple[float, float] = (0.0, np.inf)

    @classmethod
    def of_kernel(cls, kernels: Kernels, ml: bool) -> "Decomposition":
        """Decompose the only kernel, which is overwritten."""
        fixed, Q, noise = kernels.fixed, kernels.Q[0], kernels.noise[0]
        F = fixed.F
        if ml:
            whole = scipy.linalg.eigvalsh(Q, check_finite=False)
            Q = Kernels.of(fixed, [Q], 1, project=True).Q[0]
        if F.size:  # give S a negative eigenvalue, so that it cannot mix with the smallest others
            add_product(Q, -(frobenius_norm(Q) or 1.0) * F, F.T)
        values, U = scipy.linalg.eigh(Q.T, overwrite_a=True, check_finite=False, driver="evd")
        # Any other negative eigenvalue is rounding error, and so shows how large that is.
        noise = max(noise, -2 * values[F.shape[1]], 1e-290)
        first = np.searchsorted(values, noise, side="right")
        values, U = values[first:], U[:, first:]
        unprojected = whole[whole > noise] if ml else values
        return cls(
            fixed, Orthonormal(U), values, unprojected, kernels.along[0], ceiling=0.1 / noise
        )

    @classmethod
    def of_dense(
        cls, fixed: Unpenalised, Z: Array, ml: bool, truncate: float | None = None
    ) -> "Decomposition":
        """Take the singular value decomposition of Z projected off S (Bates et al., eq. 5.4)."""
        noise = 16 * EPS * frobenius_norm(Z)
        U, singular, Vt, discarded = _truncated_svd(fixed.remove(Z), truncate)
        rank = min(int(np.sum(singular > noise)), len(Z) - fixed.F.shape[1])
        U, singular, Vt = fixed.remove(U[:, :rank]), singular[:rank], Vt[:rank]
        along, unprojected = matmul(fixed.F.T, Z), singular
        if ml and along.size:
            whole = scipy.linalg.svdvals(np.vstack([along, singular[:, None] * Vt]))
            unprojected = whole[whole > noise]
        return cls(
            fixed, Orthonormal(U), singular**2, unprojected**2, along, Vt.T, discarded=discarded
        )

    @classmethod
    def of_sparse(cls, features: Features, ml: bool) -> "Decomposition":
        """Take the eigenvectors of the features' Gram matrix."""
        G, C = features.reduced.G, features.reduced.C
        noise = 1e-12 * (G.diagonal().max() + squared_norm(C.ravel("K")))
        values, V = eigh(G)
        values, V = values[values > noise], V[:, values > noise]
        whole = scipy.linalg.eigvalsh(G + gram(C)) if ml else values
        U = Orthonormal(features.X, features.off_fixed(V / np.sqrt(values)))
        return cls(features.fixed, U, values, whole[whole > noise], C, V)

    def split(self, y: Array) -> tuple[Array, Array]:
        """Return U'y, and the part of y outside both S and U."""
        y = self.fixed.remove(y)
        z = self.U.coordinates(y)
        if len(z) + self.fixed.F.shape[1] >= len(y):
            return z, np.zeros(len(y))
        return z, y - self.U.combine(z)

    def spectrum(self, y: Array, search: Search) -> Spectrum:
        """Return the response in the coordinates of U, where every θ can be scored cheaply."""
        n, M = self.fixed.F.shape
        z, outside = self.split(y)
        rest = squared_norm(outside) + rounding_floor(squared_norm(y))
        criterion = Criterion(search.method, n, M, search.alpha, search.scale)
        return Spectrum(criterion, self.values, self.unprojected, z, rest, self.ceiling)

    def _choose(self, y: Array, spectrum: Spectrum, search: Search) -> float:
        """Return the θ that was fixed, the least if y has no part along U, or else the best."""
        highest = min(100 * self.ceiling, 1e30 / self.values.min(initial=np.inf) or np.inf)
        require_scorable(search, spectrum.criterion.n, spectrum.criterion.n_fixed, highest)
        if not np.isnan(search.fixed[0]):
            return search.fixed[0]
        if is_rounding(squared_norm(spectrum.z), rounding_floor(squared_norm(y))):
            return self.limits[0]
        return spectrum.minimize(*self.limits, search.start[0])

    def fit(self, y: Array, search: Search, watch: Watcher) -> ResponseFit:
        """Choose θ and fit. The residuals keep the share 1 / (1 + θ values) of U'y."""
        spectrum = self.spectrum(y, search)
        theta = self._choose(y, spectrum, search)
        z, outside = self.split(y)
        left = z / (1 + theta * self.values)
        resid = outside + self.U.combine(left)
        if self.V is None:
            coefficients = self.fixed.remove(resid)
            penalised = theta * matmul(self.along, coefficients)
        else:
            coefficients = matmul(self.V, theta * np.sqrt(self.values) * left)
            penalised = matmul(self.along, coefficients)
        thetas = np.array([theta])
        scores, edf = spectrum.score(thetas), spectrum.shares(thetas).sum(axis=1)
        watch(float(scores[0]), lambda: resid)
        rss, penalty = spectrum.rest + squared_norm(left), theta * np.sum(self.values * left**2)
        scale = spectrum.criterion.estimate_scale(rss, penalty, len(penalised) + edf[0])
        d = self.fixed.solve(matmul(self.fixed.F.T, y) - penalised)
        return ResponseFit(scores, thetas[:, None], True, scale, edf, d, coefficients, resid)

    def leverage(self, theta: Array) -> Array:
        """Return the diagonal of FF' + U diag(θ values / (1 + θ values)) U'."""
        scaled = theta[0] * self.values
        F = self.fixed.F
        return np.einsum("ij,ij->i", F, F) + self.U.diagonal(scaled / (1 + scaled))

    def true_error(self, y: Array, truth: Array, shares: Array) -> Array:
        """Return R(λ) = ‖truth - Ay‖² / n, for each row of the shares that A keeps of U'y."""
        wanted, outside = self.split(truth)
        constant = squared_norm(matmul(self.fixed.F.T, y - truth)) + squared_norm(outside)
        return (constant + ((wanted - shares * self.split(y)[0]) ** 2).sum(axis=1)) / len(y)


def _truncated_svd(J: Array, tolerance: float | None) -> tuple[Array, Array, Array, float]:
    """Return U, the singular values, V', and ‖J - UDV'‖² ≤ tolerance ‖J‖².

    A pivoted QR decomposition gathers J into the first rows of R, and only those are decomposed
    (Bates et al., 1987, appendix 3).
    """
    if tolerance is None or not J.any():
        return *_svd(J), 0.0
    Q, R, pivots = scipy.linalg.qr(J, mode="economic", pivoting=True, check_finite=False)
    tails = np.append(np.cumsum(np.einsum("ij,ij->i", R, R)[::-1])[::-1], 0.0)
    rank = int(np.argmax(tails <= tolerance * tails[0]))
    U, singular, Vt = _svd(R[:rank, np.argsort(pivots)])
    return matmul(Q[:, :rank], U), singular, Vt, float(tails[rank])


def _svd(A: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition of a matrix that may be empty."""
    if not A.size:
        return A, np.empty(0), np.empty((0, 0))
    try:
        return scipy.linalg.svd(A, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:  # divide and conquer does, rarely, fail to converge
        return scipy.linalg.svd(A, full_matrices=False, lapack_driver="gesvd")
