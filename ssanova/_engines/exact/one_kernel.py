"""The exact problem with one kernel, from a single decomposition.

With the kernel projected off S written as U T U', for a tridiagonal T, any response at any θ costs
O(n²): P = U (I + θT)⁻¹ U', and every trace is a sum over the eigenvalues of T.
"""

import numpy as np
from scipy.linalg import lapack

from ssanova._engines.exact.problem import KernelProblem, project_off
from ssanova._linalg import EPS, Array, matmul, solve_lower
from ssanova._optimize.criteria import Jet
from ssanova._optimize.problem import Evaluation, Solution
from ssanova._optimize.ray import Ray, Tridiagonal


def _jet(value: float, slope: float, curvature: float) -> Jet:
    return Jet(value, np.array([slope]), np.array([[curvature]]))


class OneKernelProblem(KernelProblem):
    """A `KernelProblem` with one kernel. It cannot score ML, whose kernel is not projected."""

    def __init__(self, problem: KernelProblem) -> None:
        vars(self).update(vars(problem), exact_hessian=True)
        self._T = Tridiagonal.of(project_off(self.F, self.Q[0].copy()))
        self._e, self._QF = np.maximum(self._T.eigenvalues, 0), matmul(self.Q[0], self.F)
        self._e[: self.n_fixed] = 0  # those of S, whose rounding would show near interpolation

    def ray(self, theta: Array) -> Ray:
        return Ray(self._T, self.z, self.rest, features=False, multiple=theta[0])

    def _times_T(self, x: Array) -> Array:
        beside = self._T.beside
        return self._T.diagonal * x + np.append(beside * x[1:], 0) + np.append(0, beside * x[:-1])

    def evaluate(self, theta: Array, method: str) -> Evaluation:
        t, T = theta[0], self._T

        def solve(x: Array) -> Array:
            *_, solved, info = lapack.dptsv(1 + t * T.diagonal, t * T.beside, x)
            if info:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            return solved

        x = solve(T.rotate(self.z))
        Tx, c = self._times_T(x), T.rotate(x, back=True)
        change = solve(Tx)  # minus the derivative of x in θ
        c -= matmul(self.F, matmul(c, self.F))
        d = solve_lower(self.R.T, self._along - t * matmul(c, self._QF), transpose=True)
        left = 1 / (1 + t * self._e)
        rate, rss, energy = self._e * left, matmul(x, x) + self.rest, max(float(matmul(x, Tx)), 0.0)
        solution = Solution(theta, d, c, float(rss), np.array([energy]), np.array([rate.sum()]))
        if method == "reml":
            misfit = _jet(float(rss + t * energy), -energy, 2 * np.sum(Tx * change))
            complexity = _jet(np.log1p(t * self._e).sum(), rate.sum(), -np.sum(rate**2))
        else:
            misfit = _jet(float(rss), -2 * np.sum(x * change), 6 * np.sum(change**2))
            complexity = _jet(solution.trace, np.sum(rate * left), -2 * np.sum(rate**2 * left))
        error = EPS * (len(x) + t * self._traces[0] / len(x) ** 1.5)
        return Evaluation(solution, misfit, complexity, error * misfit.value / len(x), EPS * len(x))
