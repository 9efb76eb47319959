"""Problems in a few terms, with all the others integrated out at the fit's θ.

The posterior of some coefficients is that of a small problem whose Gram matrix is their inverse
covariance, less their prior's. So one inverse of the whole model gives every such problem, and its
criterion differs from the whole model's only by a constant.
"""

from functools import cached_property

import numpy as np

from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.problem import NEAR_ZERO, FeatureProblem, hat_matrix
from ssanova._engines.lowrank.reduced import Reduced
from ssanova._engines.lowrank.submodel import Columnwise, Substitution
from ssanova._engines.protocol import Submodels
from ssanova._linalg import (
    Array,
    cholesky,
    cholesky_of_identity_plus,
    gram,
    invert_cholesky,
    log_determinant,
    matmul,
    mirror,
    solve_cholesky,
    solve_lower,
    squared_norm,
)


class SharedInverse:
    """The posterior of d and of the scaled coefficients β, in the notation of `problem.py`.

    Attributes
    ----------
    covariance : (p, p) H⁻¹, which is that of β.
    leverages : (p,) one less its diagonal, to full precision.
    curvatures : (k, k) θ_i θ_j tr PQ_iPQ_j.
    quadratics : (k,) θ_i² c'Q_iPQ_i c.
    slopes : (M, p) how far d falls for a unit of each β.
    """

    def __init__(self, model: LowRankModel, theta: Array) -> None:
        self.problem = problem = model.problem
        self.reduced = reduced = problem.reduced
        self.root, G = reduced.scaled(np.maximum(theta, NEAR_ZERO / problem.traces))
        L = cholesky_of_identity_plus(G.copy("F"))
        self.beta = solve_cholesky(L, b := self.root * problem.b)
        self.misfit = max(problem.total - float(matmul(b, self.beta)), problem.floor)
        self.covariance = mirror(invert_cholesky(L))
        A = hat_matrix(G, self.covariance.copy("K"))
        self.leverages = A.diagonal().copy()
        betas = reduced.members * self.beta
        self.quadratics = np.einsum("kp,kp->k", matmul(betas, A), betas)
        self.curvatures = reduced.by_blocks(np.square(A, out=A))
        self.fixed_root = solve_lower(model.null_triangle().T, np.eye(problem.n_fixed))
        self.slopes = matmul(self.fixed_root.T, reduced.C) * self.root
        along = problem.along + matmul(reduced.R, model.ols)
        self.d = matmul(along, self.fixed_root) - matmul(self.slopes, self.beta)


class Integrated:
    """The marked columns of S and subspaces, with the rest of a model integrated out.

    Their β has the covariance LL'. Given β, their d has the mean ``level`` - ``slopes`` @ β, and
    the precision U'U.
    """

    def __init__(self, shared: SharedInverse, columns: Array, subspaces: Array) -> None:
        self._shared, self._columns, self._subspaces = shared, columns, subspaces
        self._kept = kept = np.flatnonzero(subspaces.repeat(shared.reduced.ranks))
        self._between = between = shared.covariance.T[kept]
        self._L = L = cholesky(between[:, kept])
        # Leaving out the kept features' direct share, which would cancel, saves the digits.
        others = shared.slopes[columns]
        direct = others[:, kept]
        others[:, kept] = 0.0
        moved = matmul(others, shared.covariance)
        through = solve_cholesky(L, moved[:, kept].T).T
        self._moved = moved - matmul(through, between)
        variance = gram(shared.fixed_root[:, columns]) + matmul(self._moved, others.T)
        self._U = cholesky(mirror(invert_cholesky(cholesky(variance)))).T
        self._slopes = direct + through
        self._level = shared.d[columns] + matmul(self._slopes, shared.beta[kept])

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """The estimates of β, and of d where β is zero, in standard errors at unit scale."""
        beta = self._shared.beta[self._kept]
        return solve_lower(self._L, beta), matmul(self._U, self._level)

    @property
    def explained(self) -> float:
        """How far the misfit rises without these columns and subspaces."""
        return sum(map(squared_norm, self._whitened))

    @property
    def log_determinant(self) -> float:
        """How far the complexity of REML falls without these subspaces."""
        return -log_determinant(self._L)

    def without(self) -> tuple[Array, Array]:
        """Return each θ_i c'Q_i c, and each θ_i tr PQ_i, in the model that lacks them."""
        shared, whitened = self._shared, np.concatenate(self._whitened)
        pulls = np.vstack([solve_lower(self._L, self._between), -matmul(self._U, self._moved)])
        beta = shared.beta - matmul(whitened, pulls)
        leverages = shared.leverages + np.einsum("ij,ij->j", pulls, pulls)
        return shared.reduced.by_subspace(beta**2), shared.reduced.by_subspace(leverages)

    def _problem(self) -> FeatureProblem:
        shared, kept, U = self._shared, self._kept, self._U
        root, V = shared.root[kept], self._between[:, kept]
        G = mirror(invert_cholesky(self._L.copy("F")))
        b, precisions = matmul(G, shared.beta[kept]) / root, G.diagonal().copy()
        # A precision less one cancels for a slight feature, and this form of it does not.
        np.fill_diagonal(V, -shared.leverages[kept])
        slight = -np.einsum("ij,ij->j", G, V)
        np.fill_diagonal(G, np.where(precisions < 2, slight, precisions - 1))
        C, along = matmul(U, self._slopes) / root, self._whitened[1]
        reduced = Reduced(U, C, G / root / root[:, None], shared.reduced.ranks[self._subspaces])
        total = [shared.misfit + self.explained]
        response = np.concatenate([matmul(along, U), b + matmul(along, C), total])
        n = shared.problem.n - np.count_nonzero(~self._columns)
        return FeatureProblem(reduced, response, n, shared.problem.magnitude)

    def submodels(self, change: Substitution | None) -> Submodels:
        """Return the problems within the marked parts, after any change that involves no others."""
        problem, M = self._problem(), len(self._U)
        columnwise = Columnwise(problem, self._U, np.zeros(M), np.eye(M))
        if change is not None:
            kept = self._subspaces.repeat(self._shared.reduced.ranks)
            columnwise.subtract(change.among(np.append(self._columns, kept)))

        def submodel(columns: Array, subspaces: Array) -> FeatureProblem:
            columns, subspaces = columns[self._columns], subspaces[self._subspaces]
            is_whole = change is None and columns.all() and subspaces.all()
            return problem if is_whole else columnwise.problem(columns, subspaces)

        return submodel
