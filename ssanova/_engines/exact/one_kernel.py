"""The exact problem with one kernel, which is a single `Ray`: any response at any θ costs O(n²)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova._engines.exact.problem import KernelProblem, project_off
from ssanova._linalg import EPS, Array, matmul, solve_lower
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.problem import Evaluation, Solution
from ssanova._optimize.ray import Ray, Tridiagonal
from ssanova._optimize.search import start_values


class OneKernelProblem:
    """A `KernelProblem` of one kernel, with the tridiagonal form T of that kernel off S."""

    exact_hessian = True
    parameters = ()

    def __init__(self, dense: KernelProblem, T: Tridiagonal | None = None) -> None:
        self.dense, self._T = dense, T or Tridiagonal.of(project_off(dense.F, dense.Q[0].copy()))
        self.n, self.n_fixed, self.cost = dense.n, dense.n_fixed, dense.cost
        self.kernel_traces, self.ceiling, self.R = dense.kernel_traces, dense.ceiling, dense.R
        self.is_noiseless, self.unit_ray = dense.is_noiseless, self.ray(np.ones(1))

    def responding(self, y: Array, rest: float) -> "OneKernelProblem":
        """Return the problem for another response, sharing the decomposition."""
        return OneKernelProblem(self.dense.responding(y, rest), self._T)

    def start_values(self, criterion: Criterion, free: Array) -> Array:
        return start_values(self, criterion, free)

    def with_exact_hessian(self) -> "OneKernelProblem":
        return self

    def subsample(self) -> KernelProblem:
        return self.dense.subsample()

    def ray(self, theta: Array) -> Ray:
        return Ray(self._T, self.dense.z, self.dense.rest, multiple=theta[0])

    def factor(self, theta: Array) -> "OneKernelFactorisation":
        return OneKernelFactorisation(self, theta)


@dataclass(frozen=True)
class OneKernelFactorisation:
    """A `OneKernelProblem` at one θ. What its ray cannot give comes from the dense matrices."""

    problem: OneKernelProblem
    theta: Array

    @cached_property
    def solution(self) -> Solution:
        dense, t = self.problem.dense, self.theta[0]
        c, rss, cQc = self.problem.unit_ray.residuals(t)
        c = c - matmul(dense.F, matmul(c, dense.F))
        along = dense.along - t * matmul(matmul(dense.Q[0], c), dense.F)
        return Solution(self.theta, solve_lower(dense.R.T, along, True), c, rss, np.array([cQc]))

    def evaluate(self, method: str) -> Evaluation:
        dense, t = self.problem.dense, self.theta[0]
        if method == "ml":  # whose determinant is that of the kernel before its projection
            return dense.factor(self.theta).evaluate(method)
        ray, rows = self.problem.unit_ray, len(dense.z)
        misfit, complexity, trace_PQ = ray.jets(t, method == "reml", dense.n_fixed)
        error = EPS * (rows + t * dense.traces[0] / rows**1.5) * misfit.value / rows
        return Evaluation(
            self.solution, np.array([trace_PQ]), misfit, complexity, error, EPS * rows
        )

    @property
    def log_determinant(self) -> float:
        return self.evaluate("reml").complexity.value

    def cross_products(self, other: "OneKernelFactorisation") -> Array:
        Qc = matmul(self.problem.dense.Q[0], self.solution.coefficients)
        return matmul(Qc[None], other.solution.coefficients)

    def ray(self, direction: Array) -> Ray:
        return self.problem.ray(direction)
