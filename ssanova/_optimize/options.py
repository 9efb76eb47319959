"""Check the arguments of a fit, and say what search they ask for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssanova._arguments import positive, whole_number
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, listing
from ssanova._optimize.search import Search
from ssanova._supported import require_supported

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
    least_default_tol: float = 0.0,
) -> Search:
    """Check the arguments of `SSANOVA.fit` that concern the search, for n rows and k subspaces."""
    method = choose("method", method, ["reml", "gml", "gcv", "ml", "ubre"]).replace("gml", "reml")
    algorithm = choose("algorithm", algorithm, ["newton", "gu-wahba"])
    if method == "ubre" and scale is None:
        raise SSANOVAError("method='ubre' needs the error variance. Pass scale=, or use 'gcv'.")
    if method == "gcv" and scale is not None:
        raise SSANOVAError("GCV estimates the error variance. With scale= known, use 'ubre'.")
    if positive("alpha", alpha) != 1 and method in ("reml", "ml"):
        raise SSANOVAError(f"alpha= applies to 'gcv' and 'ubre', not to {method!r}.")
    require_supported(
        {
            "gu-wahba": algorithm == "gu-wahba",
            "ml": method == "ml",
            "smoothing": smoothing is not None,
        }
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
        tol=max(default_tol, least_default_tol) if tol is None else positive("tol", tol),
        maxiter=whole_number("maxiter", maxiter, 0),
    )


def not_converged(maxiter: int | None) -> str:
    """Return the warning for a search that ran out of ``maxiter`` steps, or (None) that stalled."""
    if maxiter is None:
        return (
            "The fit did not converge: the search found no further step that lowers the criterion. "
            "This is the best fit so far. The model may suit the data badly, so see result.check()."
        )
    return (
        f"The fit did not converge (maxiter={maxiter}); this is the best one so far. Raise "
        "maxiter, or continue from it with start=result.smoothing."
    )
