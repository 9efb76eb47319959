"""The uncertainty of the smoothing parameters, and what it adds to that of the fit.

To first order, the covariance of the fit gains J V J', where V is that of the parameters and J is
the derivative of the fit in them (Kass and Steffey, 1989; Wood, Pya and Säfken, 2016). The
parameters are log(θ_i + c_i), as in `Information`, so a θ_i of zero is uncertain like any other.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.sparse import csr_array

from ssanova._constraints.exchange import mean_function
from ssanova._engines.posterior import functional_covariance
from ssanova._engines.protocol import DensePosterior, Posterior, WorkingModel
from ssanova._fitting.estimate import Estimate
from ssanova._linalg import Array, matmul, square_root
from ssanova._objectives.information import Information
from ssanova._optimize.criteria import Jet
from ssanova._optimize.problem import Problem
from ssanova._optimize.search import Search

STEP = 1e-3  # of a forward difference in such a parameter
# A parameter that stands alone has a curvature of at least one. Less is that of terms that can
# stand in for each other, where a straight line is no guide to the fit. This is a variance of 10.
_LEAST_CURVATURE = 0.2


@dataclass(frozen=True)
class ParameterCovariance:
    """The covariance R'R of the parameters of some subspaces and, last, of the log scale.

    ``reach`` has each θ_i + c_i, or zero for the other subspaces, and then a one for each angle.
    """

    reach: Array
    root: Array

    @classmethod
    def of(
        cls, information: Information, theta: Array, angles: Array, among: Array, has_scale: bool
    ) -> "ParameterCovariance":
        """Return the covariance of the θ_i that ``among`` marks, as far as they were estimated."""
        reach = np.where(information.reach > 0, np.maximum(information.reach, theta), 0.0)
        V = information.covariance(reach, _LEAST_CURVATURE)
        reach = np.append(reach * among, np.ones(len(angles)))
        V = V[np.ix_(chosen := np.append(np.flatnonzero(reach), -1), chosen)]
        V[-1] = V[:, -1] = V[-1] * has_scale
        return cls(reach, square_root(V))

    def moved(self, x: Array) -> Iterator[Array]:
        """Yield θ and the angles, with each uncertain one in turn raised by the `STEP`."""
        for i in np.flatnonzero(self.reach):
            yield x + STEP * self.reach * (np.arange(len(x)) == i)


def _expected_information(problem: Problem, theta: Array, free: Array) -> Information:
    """Return the expected curvature of REML in θ and the log scale: tr PQ_iPQ_j, tr PQ_i, n - M."""
    found = problem.factor(theta).evaluate("reml")
    edge, corner = found.trace_PQ[:, None], np.array([[problem.n - problem.n_fixed]])
    hessian = np.block([[-found.complexity.hessian, edge], [edge.T, corner]])
    return Information.of(Jet(0.0, np.zeros(len(hessian)), hessian), found, free)


def _on_constraints(posterior: DensePosterior, estimate: Estimate) -> Posterior:
    """Move an unconstrained fit until its active functionals have their values in the estimate."""
    assert estimate.active is not None
    points, loadings = estimate.active.points, estimate.active.loadings
    wanted, given = (mean_function(fit)(points) for fit in (estimate.posterior, posterior))
    C, rounding = functional_covariance(posterior, points, csr_array(loadings.T))
    move = np.linalg.solve(C + np.diag(rounding), matmul(wanted - given, loadings))
    return posterior.shifted(points, loadings, move).posterior


@dataclass(frozen=True)
class Sensitivity:
    """The fit at its θ and at each that is `ParameterCovariance.moved`, with the root of V."""

    posteriors: tuple[Posterior, ...]
    root: Array

    @classmethod
    def of(cls, model: WorkingModel, x: Array, found: ParameterCovariance) -> "Sensitivity":
        """Solve a model that is posed as the fit was."""
        solutions = (model.problem.factor(point).solution for point in [x, *found.moved(x)])
        return cls(tuple(map(model.posterior, solutions)), found.root[:, :-1].copy())

    @classmethod
    def under_constraints(
        cls, model: WorkingModel, estimate: Estimate, search: Search, has_scale: bool
    ) -> "Sensitivity":
        """Solve a model that is posed as the fit was, with the active constraints as equations.

        The fit's θ is no minimum of the unconstrained criterion, whose curvature there is mostly
        that of the misfit which the constraints forbid. So V is from the expected information.
        """
        theta, problem = estimate.posterior.theta, model.problem
        information = _expected_information(problem, theta, search.free(problem))
        found = ParameterCovariance.of(
            information, theta, np.zeros(0), np.ones(len(theta), dtype=bool), has_scale
        )
        free = cls.of(model, theta, found)
        held = (_on_constraints(cast(DensePosterior, p), estimate) for p in free.posteriors)
        return cls(tuple(held), free.root)

    def extra_root(self, estimate: Callable[[Posterior], Array]) -> Array:
        """Return B such that B'B is what the covariance of some estimates gains."""
        base, *moved = map(estimate, self.posteriors)
        return matmul(self.root, (np.reshape(moved, (len(moved), len(base))) - base) / STEP)
