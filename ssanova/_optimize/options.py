"""Check the arguments of a fit, and run the search that they ask for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ssanova._engines.exact.problem import KernelProblem
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, listing, warn
from ssanova._optimize.gu_wahba import minimize_as_published
from ssanova._optimize.multistart import minimize
from ssanova._optimize.newton import Descent, Observer
from ssanova._optimize.problem import Problem
from ssanova._optimize.search import Search

# From a name that the caller used to the indices of the subspaces that it covers.
Resolver = Callable[[Any], Sequence[int]]


@dataclass(frozen=True)
class Step:
    """What a callback is told. ``fitted`` is computed only if it is read."""

    iteration: int
    score: float
    _fitted: Callable[[], Any] = field(repr=False)

    @property
    def fitted(self) -> Any:
        return self._fitted()


def positive(argument: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise SSANOVAError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def whole_number(argument: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SSANOVAError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def per_subspace(argument: str, given: Any, k: int, resolve: Resolver) -> Array:
    """Spread one number, k of them, or some by name, over the subspaces. The rest are NaN."""
    values = np.full(k, np.nan)
    try:
        if isinstance(given, Mapping) or hasattr(given, "items"):
            # A subspace's own name overrides that of its term.
            named = [(list(resolve(name)), value) for name, value in given.items()]
            for indices, value in sorted(named, key=lambda pair: -len(pair[0])):
                values[indices] = value
        elif given is not None:
            if np.ndim(given) and len(given) != k:
                raise SSANOVAError(f"{argument}= has {len(given)} values for {k} subspaces.")
            values[:] = given
    except SSANOVAError:
        raise
    except (TypeError, ValueError):
        raise SSANOVAError(
            f"{argument}= must be a number, one for each subspace, or a mapping from names to "
            f"numbers, not {given!r}."
        ) from None
    if (values <= 0).any():
        raise SSANOVAError(
            f"{argument}= must be positive, but has {listing(values[values <= 0].tolist())}."
        )
    return values


def to_theta(smoothing: Array, n: float) -> Array:
    """Convert λ_i of the objective RSS / n + Σ λ_i ‖f_i‖² to θ_i = 1 / (n λ_i), or back."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (n * smoothing)


def make_search(
    n: float,
    k: int,
    resolve: Resolver,
    *,
    method: str,
    algorithm: str,
    alpha: float,
    scale: float | None,
    smoothing: Any,
    start: Any,
    tol: float | None,
    maxiter: int,
) -> Search:
    method = choose("method", method, ["reml", "gml", "gcv", "ml", "ubre"]).replace("gml", "reml")
    algorithm = choose("algorithm", algorithm, ["newton", "gu-wahba"])
    if method == "ubre" and scale is None:
        raise SSANOVAError("method='ubre' needs the error variance. Pass scale=, or use 'gcv'.")
    if method == "gcv" and scale is not None:
        raise SSANOVAError("GCV estimates the error variance. With scale= known, use 'ubre'.")
    if positive("alpha", alpha) != 1 and method in ("reml", "ml"):
        raise SSANOVAError(f"alpha= applies to 'gcv' and 'ubre', not to {method!r}.")
    if algorithm == "gu-wahba" and (method == "ml" or smoothing is not None):
        raise SSANOVAError(
            "algorithm='gu-wahba' does not support method='ml' or smoothing=. Use 'newton'."
        )
    default_tol = 1e-6 if algorithm == "gu-wahba" else 1e-8 if n <= 400 else min(5e-7 * n, 1e-3)
    subsample = isinstance(start, str) and bool(choose("start", start, ["subsample"]))
    return Search(
        method=method,
        fixed=to_theta(per_subspace("smoothing", smoothing, k, resolve), n),
        start=to_theta(per_subspace("start", None if subsample else start, k, resolve), n),
        alpha=float(alpha),
        scale=None if scale is None else positive("scale", scale),
        algorithm=algorithm,
        subsample=subsample,
        tol=default_tol if tol is None else positive("tol", tol),
        maxiter=whole_number("maxiter", maxiter, 0),
    )


def run_search(
    problem: Problem,
    search: Search,
    observe: Observer | None = None,
    starts: Sequence[Array] = (),
    thorough: bool = True,
) -> Descent:
    """Choose θ. ``starts`` and ``thorough`` are as in ``minimize``."""
    if search.method == "gcv" and search.alpha * problem.n_fixed >= problem.n:
        raise SSANOVAError(f"alpha={search.alpha:g} leaves GCV no degrees of freedom. Lower it.")
    if np.any(search.fixed > 100 * problem.ceiling):
        raise SSANOVAError("smoothing= is too close to zero for double precision. Raise it.")
    if search.subsample and isinstance(problem, KernelProblem):
        part = problem.subsample()
        theta = minimize(part, search, thorough=False).best.theta * part.n / problem.n
        # The paper's algorithm works in log θ, and could never revive a dropped subspace.
        search = replace(search, start=np.maximum(theta, 0.01 / np.maximum(problem.sizes, 1e-290)))
    if search.algorithm == "gu-wahba":
        assert isinstance(problem, KernelProblem)
        problem.exact_hessian = True
        return minimize_as_published(problem, search, observe)
    return minimize(problem, search, observe, starts, thorough)


def warn_unless_converged(converged: bool, maxiter: int) -> None:
    if not converged:
        warn(
            f"The fit did not converge (maxiter={maxiter}); this is the best one so far. Raise "
            "maxiter, or continue from it with start=result.smoothing."
        )
