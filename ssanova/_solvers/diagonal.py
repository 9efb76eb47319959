"""The exact problem with one kernel, in that kernel's eigenvectors.

After one decomposition U diag(e) U' of the kernel projected off S, any response at any θ costs
O(n²), since P = U diag(1 / (1 + θe)) U'.
"""

import numpy as np
import scipy.linalg

from ssanova._linalg import EPS, Array, matmul, solve_lower
from ssanova._solvers.criteria import Jet
from ssanova._solvers.kernels import KernelProblem, project_off
from ssanova._solvers.problem import Evaluation, Solution
from ssanova._solvers.ray import Ray, Tridiagonal


def _jet(value: float, slope: float, curvature: float) -> Jet:
    return Jet(value, np.array([slope]), np.array([[curvature]]))


class DiagonalProblem(KernelProblem):
    """A `KernelProblem` with one kernel. It cannot score ML, whose kernel is not projected."""

    def __init__(self, problem: KernelProblem) -> None:
        vars(self).update(vars(problem), exact_hessian=True)
        values, self._U = scipy.linalg.eigh(project_off(self.F, self.Q[0].copy()), driver="evd")
        values[: self.n_fixed] = 0  # those of S, whose rounding would show near interpolation
        self._e, self._QF = np.maximum(values, 0), matmul(self.Q[0], self.F)

    def ray(self, theta: Array) -> Ray:
        T = Tridiagonal.of_diagonal(theta[0] * self._e)
        return Ray(T, matmul(self.z, self._U), self.rest, features=False)

    def evaluate(self, theta: Array, method: str) -> Evaluation:
        t, e, z = theta[0], self._e, matmul(self.z, self._U)
        left = 1 / (1 + t * e)
        rate, squares = e * left, (left * z) ** 2  # d left / dθ is -rate left
        c = matmul(self._U, left * z)
        c -= matmul(self.F, matmul(c, self.F))
        d = solve_lower(self.R.T, self._along - t * matmul(c, self._QF), transpose=True)
        rss, energy = squares.sum() + self.rest, np.sum(e * squares)
        solution = Solution(theta, d, c, rss, np.array([energy]), np.array([rate.sum()]))
        if method == "reml":
            misfit = _jet(rss + t * energy, -energy, 2 * np.sum(rate * e * squares))
            complexity = _jet(np.log1p(t * e).sum(), rate.sum(), -np.sum(rate**2))
        else:
            misfit = _jet(rss, -2 * np.sum(rate * squares), 6 * np.sum(rate**2 * squares))
            complexity = _jet(solution.trace, np.sum(rate * left), -2 * np.sum(rate**2 * left))
        return Evaluation(solution, misfit, complexity, EPS * misfit.value, EPS * len(e))
