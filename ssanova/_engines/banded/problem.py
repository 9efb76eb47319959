"""The penalised least-squares problem of a chain.

With t = log θ, the slope of REML's log determinant is tr A - M, and that of its misfit is minus the
penalty. So differences of those two in t give every criterion with its derivatives.
"""

from functools import cached_property

import numpy as np

from ssanova._engines.banded.chain import Chain, Eliminated
from ssanova._engines.banded.wiener import Wiener
from ssanova._linalg import EPS, Array
from ssanova._optimize.criteria import Criterion, Jet
from ssanova._optimize.problem import Evaluation, Solution, is_rounding, rounding_floor
from ssanova._optimize.ray import Ray
from ssanova._threads import in_threads

_STEP = 0.05  # in t; five points then give a slope to seven digits
_STENCIL = _STEP * np.arange(-2, 3)
_DIFFERENCES = np.linalg.inv(np.vander(_STENCIL, increasing=True))[:4] * np.c_[[1, 1, 2, 6]]
# Values of θ tr Q. The first stands for zero in a fit, and the second in its derivatives.
NEAR_ZERO, _SMALLEST = 1e-9, 1e-3
_CEILING = 1e10  # the multiple of the θ at which a spline begins to interpolate
# Ratios between the degrees of freedom of the start values that are tried. Many sites make each try
# dear, and the minimum deep enough for a coarse grid to find.
_FINE_GRID, _COARSE_GRID, _MANY_SITES = 1.5, 4.0, 100_000
_TRACES = {1: 1 / 6, 2: 1 / 420, 3: 1 / 69_300}  # of Q off the polynomials, for a unit of weight


def kernel_trace(chain: Chain, process: Wiener) -> float:
    """Return tr Q as it is for even sites, which is near enough to set the scale of θ."""
    span = float(np.ptp(chain.sites[chain.counts > 0]))
    return _TRACES[process.m] * float(chain.weights.sum()) * span ** (2 * process.m - 1)


class ChainProblem:
    """A `Problem` with one θ. ``magnitude`` is y'Wy before any part of y was subtracted."""

    exact_hessian = True
    parameters = ()

    def __init__(self, chain: Chain, process: Wiener, magnitude: float) -> None:
        self.chain, self.process, self.trace = chain, process, kernel_trace(chain, process)
        self.n = float(chain.counts.sum())
        self.n_fixed = len(chain.basis)
        self.cost = 2e4 * len(chain.sites)
        self.plain = chain.eliminated(process, 1e-20 / self.trace)
        self.floor = rounding_floor(magnitude)
        self.is_noiseless = is_rounding(self.plain.misfit, self.floor)
        self.kernel_traces = np.array([self.trace * (not self.is_noiseless)])
        self.ceiling = np.array([_CEILING * self.n ** (2 * process.m) / self.trace])

    def parts(self, thetas: Array) -> Array:
        """Return REML's misfit and log determinant at each θ, (2, ·)."""
        found = in_threads(lambda theta: self.chain.eliminated(self.process, theta), thetas)
        parts = [(max(solved.misfit, 0) + self.floor, solved.log_determinant) for solved in found]
        return np.transpose(parts) - [[0], [self.plain.log_determinant]]

    def start_values(self, criterion: Criterion, free: Array) -> Array:
        """Return the θ that REML favours on a grid, refined by a parabola."""
        if not free.any():
            return np.zeros(1)
        sites = len(self.chain.sites)
        step = np.log(_COARSE_GRID if sites > _MANY_SITES else _FINE_GRID)
        count = int(np.log(sites) / step) + 1
        t = 2 * self.process.m * step * np.arange(count) - np.log(self.trace)
        reml = Criterion("reml", self.n, self.n_fixed, scale=criterion.scale)
        losses = reml.loss(*self.parts(np.exp(t)))
        if not 0 < (best := int(np.argmin(losses))) < count - 1:
            return np.exp(t[[best]])
        a, b, c = losses[best - 1 : best + 2]
        return np.exp(t[[best]] + (t[1] - t[0]) * (a - c) / (2 * (a + c - 2 * b) + EPS))

    def ray(self, theta: Array) -> Ray:
        raise NotImplementedError("a chain is eliminated anew at each θ")

    def with_exact_hessian(self) -> "ChainProblem":
        return self

    def subsample(self) -> None:
        """Fewer rows would miss the detail for which this engine is chosen."""

    def factor(self, theta: Array) -> "ChainFactorisation":
        return ChainFactorisation(self, theta)


class ChainFactorisation:
    """A `ChainProblem` at one θ. The posterior needs only θ, so a solution has no coefficients."""

    def __init__(self, problem: ChainProblem, theta: Array) -> None:
        self._problem, self._given = problem, theta
        self._theta = max(float(theta[0]), NEAR_ZERO / problem.trace)

    @cached_property
    def _eliminated(self) -> Eliminated:
        return self._problem.chain.eliminated(self._problem.process, self._theta, keeps=True)

    @cached_property
    def solution(self) -> Solution:
        cQc = np.maximum(self.cross_products(self), 0)
        return self._solution(self._eliminated.misfit, float(cQc[0]))

    def _solution(self, misfit: float, cQc: float) -> Solution:
        problem = self._problem
        rss = max(misfit - float(self._given[0]) * cQc, problem.floor)
        return Solution(self._given, np.zeros(problem.n_fixed), np.empty(0), rss, np.array([cQc]))

    @property
    def log_determinant(self) -> float:
        return self._eliminated.log_determinant - self._problem.plain.log_determinant

    def cross_products(self, other: "ChainFactorisation") -> Array:
        """c is the weighted residuals, and θQc_u is the other's spline but for a polynomial."""
        chain, solved = self._problem.chain, self._eliminated
        residuals = np.einsum("ij,j->i", chain.means, solved.residual) - solved.states[:, 0]
        product = np.einsum("i,i,i->", chain.weights, residuals, other._eliminated.states[:, 0])
        return np.array([product / self._theta])

    def ray(self, direction: Array) -> Ray:
        return self._problem.ray(direction)

    def evaluate(self, method: str) -> Evaluation:
        """Return the parts of REML, GCV or UBRE. Near θ = 0 they are continued from further up."""
        problem, given = self._problem, float(self._given[0])
        theta = max(given, _SMALLEST / problem.trace)
        misfits, logdets = problem.parts(theta * np.exp(_STENCIL)) @ _DIFFERENCES.T

        def jet(value: float, slope: float, curvature: float) -> Jet:
            """Turn derivatives in t into those in θ."""
            g, H, h = slope / theta, (curvature - slope) / theta**2, given - theta
            return Jet(value + h * (g + h * H / 2), np.array([g + h * H]), np.array([[H]]))

        misfit, complexity = jet(*misfits[:3]), jet(*logdets[:3])
        solution = self._solution(misfit.value, max(-float(misfit.gradient[0]), 0.0))
        trace_PQ, errors = np.maximum(complexity.gradient, 0), EPS * np.sqrt(problem.n) * 8
        if method != "reml":
            misfit = jet(*(misfits[:3] + misfits[1:]))
            complexity = jet(problem.n_fixed + logdets[1], *logdets[2:])
            errors /= _STEP
        misfit = misfit._replace(value=max(misfit.value, problem.floor))
        return Evaluation(
            solution, trace_PQ, misfit, complexity, errors * misfit.value, errors * problem.n**0.5
        )
