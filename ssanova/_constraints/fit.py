"""A least-squares fit under linear inequalities (Villalobos and Wahba, 1985).

`exchange.py` finds the constrained fit at one θ, and `smoothing.py` chooses θ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssanova._constraints.active import Active
from ssanova._constraints.exchange import (
    ConstrainedSolution,
    Exchange,
    InfeasibleError,
    mean_function,
)
from ssanova._constraints.inequalities import Inequalities
from ssanova._constraints.regions import Region
from ssanova._constraints.smoothing import choose_smoothing, is_feasible_if_smoother
from ssanova._design.dataset import Dataset
from ssanova._engines.protocol import Engine, WorkingModel
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._optimize.problem import Evaluation
from ssanova._optimize.search import Search


@dataclass(frozen=True)
class ConstrainedFit:
    """The chosen constrained fit.

    Attributes
    ----------
    curve : multiples of its θ and the loss at each, if θ was searched for.
    shortcoming : a warning about the constraints that it does not quite meet, or else empty.
    model : the working model that it solves.
    unit : the size of f by which violations are judged.
    work : the `Exchange.work` that it took.
    """

    best: ConstrainedSolution
    curve: tuple[Array, Array] | None
    shortcoming: str
    model: WorkingModel
    unit: float
    work: float

    def active(self) -> Active | None:
        """Return the constraints that bind, if any do."""
        best, sample = self.best, self.model.quadratic.sample
        if not best.binding or best.loadings is None:
            return None
        lost = best.unconstrained.trace - best.trace
        return Active.of(best.posterior, best.binding.points, best.loadings, sample, lost)


def _response_range(data: Dataset) -> float:
    """Return the range of the response, in the units of f."""
    (low, high), operator = data.summary.extent.ranges[None], data.summary.sample.operator
    gain = 1.0 if operator is None else float(abs(operator).sum()) / operator.shape[0]
    return (high - low or abs(high) or 1.0) / gain


def _has_mass_at_bound(data: Dataset) -> bool:
    """Whether a fifth of the responses share their least or greatest value, as 0/1 labels do."""
    extreme = np.isin(data.summary.sample.y, data.summary.extent.ranges[None])
    return bool(extreme.sum() - 2 > len(extreme) / 5)


def fit_constrained(
    roomier: Engine | None,
    model: WorkingModel,
    fit: Evaluation,
    search: Search,
    regions: Sequence[Region],
    unit: float | None = None,
    coarse_past: float = np.inf,
) -> ConstrainedFit | None:
    """Move an unconstrained fit of a model onto the constraints; None if it meets them already.

    Constraints make corners, for which any ``roomier`` engine has more features. A search whose
    work passes ``coarse_past`` leaves its fit unchecked on the full grids.
    """
    data = model.quadratic.data
    unit = unit or _response_range(data)
    unconstrained = mean_function(model.posterior(fit.solution))
    if not Exchange(model, search, regions, unit).violated(unconstrained, 0, True):
        return None
    if roomier is not None:
        model = roomier.pose(model.quadratic)
    exchange = Exchange(model, search, regions, unit)
    try:
        best, curve = choose_smoothing(exchange, search, fit, _has_mass_at_bound(data), coarse_past)
    except InfeasibleError as failure:
        names, is_given = _names(regions, failure.args[0]), np.isfinite(search.fixed).any()
        if is_given and is_feasible_if_smoother(exchange, fit.solution.theta):
            raise _too_rough(names) from None
        raise _infeasible(names) from None
    return _finished(best, curve, exchange)


def solve_again(
    found: ConstrainedFit,
    model: WorkingModel,
    search: Search,
    regions: Sequence[Region],
    thorough: bool,
) -> ConstrainedFit:
    """Solve another model at the θ of a constrained fit, starting from what binds there."""
    exchange, near = Exchange(model, search, regions, found.unit), found.best
    try:
        best = exchange.solve(near.posterior.theta, near.binding, thorough)
    except InfeasibleError as failure:
        raise _too_rough(_names(regions, failure.args[0])) from None
    return _finished(best, None, exchange)


def _finished(
    best: ConstrainedSolution, curve: tuple[Array, Array] | None, exchange: Exchange
) -> ConstrainedFit:
    """Return a solution with a warning of any constraints that it misses."""
    model, regions, unit = exchange.model, exchange.regions, exchange.unit
    shortcoming = ""
    if unmet := best.unmet:
        left = unmet.shortfall(mean_function(best.posterior))
        if not np.all(left < 10 * unmet.tolerance * unit):
            shortcoming = (
                f"The grid for {_names(regions, unmet)} reached its limit with violations of "
                f"up to {left.max():.2g} left. Smooth more, or give fewer points as at=."
            )
    return ConstrainedFit(best, curve, shortcoming, model, unit, exchange.work)


def _names(regions: Sequence[Region], rows: Inequalities) -> str:
    """Return the names of the constraints behind some inequalities."""
    labels = {region.owner: region.label for region in regions}
    return " and ".join(labels[owner] for owner in np.unique(rows.owner))


def _infeasible(names: str) -> SSANOVAError:
    return SSANOVAError(
        f"The constraints are infeasible: no function of this model meets {names}. Loosen or "
        "remove one, or give the model the freedom that it needs."
    )


def _too_rough(names: str) -> SSANOVAError:
    return SSANOVAError(
        f"{names} cannot be imposed in double precision with so little smoothing, as the data are "
        "far from meeting it. Give a larger smoothing=, or leave it to be chosen."
    )
