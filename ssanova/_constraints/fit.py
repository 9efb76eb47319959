"""A Gaussian fit under linear inequalities (Villalobos and Wahba, 1985).

At each θ the unconstrained posterior is moved onto the constraints by a small quadratic programme.
The criterion is then scored at the moved fit, with the active inequalities held as equations. For
GCV that is the paper's eq. 2.9.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._constraints.active import Active
from ssanova._constraints.inequalities import Function, Inequalities
from ssanova._constraints.projection import project
from ssanova._constraints.regions import Region
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import functional_covariance
from ssanova._engines.protocol import Engine, Posterior, WorkingModel
from ssanova._linalg import Array, matmul, squared_norm
from ssanova._messages import SSANOVAError, advance, warn
from ssanova._optimize.problem import Evaluation
from ssanova._optimize.search import Search

_ROUNDS = 150  # of adding violated inequalities, in a final fit
_ROUGH_ROUNDS = 10  # while λ is being chosen
_WORK = 2e10  # Σ inequalities³ over the rounds of a final fit
_REVIVED_EDF = 0.02  # given to a dropped subspace, which the constraints may need
_FLEXIBLE_EDF = 8  # which the search tries even if the unconstrained fit was straight
_ROUGHEST = 1e11  # θ_i tr Q_i, past which posterior covariances are mostly rounding error
_SHORT_REACH, _USUAL_REACH, _FULL_REACH = 3, 15, 45  # upwards, in steps; see `_walk`
_STRIDE = 3  # steps of 0.1 in log₁₀ θ, on the way out
_PAST_BEST = 9, 12  # the steps above and below the best score at which the way out ends
_FILL = 5  # the steps on each side of the best that are then all tried
_GIVE_UP, _LOWEST = 30, -150  # the step by which one fit must be feasible, and the last downwards


@dataclass(frozen=True)
class ConstrainedSolution:
    """The constrained fit at one θ.

    Attributes
    ----------
    unconstrained : the fit without them at that θ.
    rss, penalty, trace, loss : those of the constrained fit.
    binding : the active inequalities, whose functionals ``loadings`` makes orthonormal.
    unmet : the violations that were left if the rounds ran out.
    """

    posterior: Posterior
    unconstrained: Evaluation
    rss: float
    penalty: float
    trace: float
    loss: float
    binding: Inequalities | None = None
    loadings: Array | None = None
    unmet: Inequalities | None = None


@dataclass(frozen=True)
class ConstrainedFit:
    """The chosen fit, and the loss at multiples of its θ if that was searched."""

    best: ConstrainedSolution
    active: Active | None
    curve: tuple[Array, Array] | None


def _values(posterior: Posterior) -> Function:
    return partial(posterior.mean, selection=posterior.design.everything)


def _unit(data: Dataset) -> float:
    """Return the range of the response, in the units of f."""
    (low, high), operator = data.survey.extent.ranges[None], data.survey.sample.operator
    gain = 1.0 if operator is None else float(abs(operator).sum()) / operator.shape[0]
    return (high - low or abs(high) or 1.0) / gain


def _has_mass_at_bound(data: Dataset) -> bool:
    """Whether a fifth of the responses share their least or greatest value, as 0/1 labels do."""
    extreme = np.isin(data.survey.sample.y, data.survey.extent.ranges[None])
    return bool(extreme.sum() - 2 > len(extreme) / 5)


class _Infeasible(Exception):
    """Carries the inequalities that conflict."""


class _Exchange:
    """Constrained fits at any θ, each starting from the active set of a fit nearby."""

    def __init__(self, model: WorkingModel, search: Search, regions: Sequence[Region], unit: float):
        self.model, self.regions, self.unit = model, regions, unit
        self.criterion = search.criterion(model.problem)

    def violated(self, f: Function, rounding_slack: float, thorough: bool) -> Inequalities | None:
        found = [region.violated(f, self.unit, rounding_slack, thorough) for region in self.regions]
        return Inequalities.joined(found) if any(map(len, found)) else None

    def solve(
        self, theta: Array, near: ConstrainedSolution | None, thorough: bool
    ) -> ConstrainedSolution:
        """Add the worst violations and solve again, until none is left."""
        found = self.model.problem.factor(theta).evaluate(self.criterion.method)
        solution, complexity = found.solution, found.complexity.value
        loss = self.criterion.loss(found.misfit.value, complexity)
        free = fit = ConstrainedSolution(
            self.model.posterior(solution), found, solution.rss, solution.penalty,
            found.trace, loss,
        )  # fmt: skip
        pool = near.binding if near else None
        guess, rounding_slack = np.ones(len(pool or ()), dtype=bool), 0.0
        work = _WORK if thorough else _WORK / 20
        for _ in range(_ROUNDS if thorough else _ROUGH_ROUNDS):
            advance("constraints")
            if pool:
                work -= len(pool) ** 3
                fit, guess, rounding_slack = self._move(free, complexity, pool, guess)
                if len(pool) > 1.5 * guess.sum() + 100:
                    pool, guess = fit.binding, guess[guess]
            more = self.violated(_values(fit.posterior), rounding_slack, thorough)
            if more is None or work < 0:
                break
            pool = Inequalities.joined([pool, more] if pool else [more])
            guess = np.append(guess, np.zeros(len(more), dtype=bool))
        return replace(fit, unmet=more)

    def _move(
        self, free: ConstrainedSolution, complexity: float, pool: Inequalities, guess: Array
    ) -> tuple[ConstrainedSolution, Array, float]:
        """Solve under some inequalities. Also mark the active ones, and measure the rounding."""
        shortfall = pool.floor - pool.matrix @ _values(free.posterior)(pool.points)
        C, rounding = functional_covariance(free.posterior, pool.points, pool.matrix)
        try:
            projection = project(C, rounding, shortfall, guess)
        except np.linalg.LinAlgError:
            raise _Infeasible(pool) from None
        active = np.isin(np.arange(len(pool)), projection.active)
        if not active.any():
            return free, active, 0.0

        binding, move = pool.take(projection.active), projection.move
        loadings = binding.matrix.T @ projection.basis
        shift = free.posterior.shifted(binding.points, loadings, move)
        left = pool.shortfall(_values(shift.posterior))
        if np.any(left > np.maximum(300 * pool.tolerance, 1e-6) * self.unit):
            strain = np.abs(projection.multipliers) * np.sqrt(C.diagonal() + rounding)[active]
            raise _Infeasible(binding.take(np.flatnonzero(~(strain < 1e-4 * strain.max()))))

        change = matmul(move, matmul(shift.squares, move) - 2 * shift.overlap)
        rss, objective = free.rss + float(change), free.rss + free.penalty + squared_norm(move)
        trace = max(free.trace - float(shift.squares.trace()), 0.0)
        parts = (objective, complexity) if self.criterion.is_likelihood else (rss, trace)
        loss = self.criterion.loss(max(parts[0], 1e-290), parts[1])
        fit = ConstrainedSolution(
            shift.posterior,
            free.unconstrained,
            rss,
            objective - rss,
            trace,
            loss,
            binding,
            loadings,
        )
        return fit, active, 2 * max(left.max(), 0.0)


def _walk(
    solve: Callable[[int, ConstrainedSolution | None], ConstrainedSolution],
    free: Array,
    most: int,
    max_edf: float,
    reach: int,
) -> dict[int, ConstrainedSolution]:
    """Return fits at some steps j of 0.1 in log₁₀ θ, up to ``most``: the paper's section 3.4.

    Stride out both ways until well past the best score, then fill in around it. Upwards, go at
    least ``reach`` steps, and further only while the degrees of freedom are short of ``max_edf``.
    """
    fits: dict[int, ConstrainedSolution] = {}
    failures: list[_Infeasible] = []

    def visit(step: int) -> None:
        nearest = min(fits, key=lambda known: abs(known - step), default=step)
        try:
            fits[step] = solve(step, fits.get(nearest))
        except _Infeasible as failure:  # at an extreme θ rounding alone can do that
            failures.append(failure)

    def edf(step: int) -> float:
        return float(fits[step].unconstrained.edf[free].sum())

    for step in range(0, most + 1, _STRIDE):
        visit(step)
        if not fits:
            if step >= _GIVE_UP:
                break
            continue
        far_enough = step >= _FULL_REACH or (step >= reach and edf(max(fits)) > _FLEXIBLE_EDF)
        if far_enough and (step >= _best(fits) + _PAST_BEST[0] or edf(max(fits)) > max_edf):
            break
    if not fits:
        raise failures[0]
    for step in range(-_STRIDE, _LOWEST, -_STRIDE):
        visit(step)
        if step not in fits or step <= _best(fits) - _PAST_BEST[1] or edf(step) < _REVIVED_EDF / 2:
            break
    centre = _best(fits)
    for step in range(max(centre - _FILL, min(fits)), min(centre + _FILL, max(fits)) + 1):
        if step not in fits:
            visit(step)
    return fits


def _best(fits: dict[int, ConstrainedSolution]) -> int:
    """Return the step with the least loss; among ties, the nearest to the unconstrained θ."""
    least = min(fit.loss for fit in fits.values())
    return min((step for step, fit in fits.items() if fit.loss <= least + 1e-4), key=abs)


def _search(
    exchange: _Exchange, search: Search, start: Evaluation, mass_at_bound: bool
) -> tuple[ConstrainedSolution, tuple[Array, Array] | None]:
    """Choose one multiple of the θ_i that the caller left free. Also return the loss curve."""
    problem = exchange.model.problem
    # A response that is exactly linear leaves nothing free, but constraints may still bend it.
    free = search.free(problem) if problem.kernel_traces.any() else np.isnan(search.fixed)
    free &= start.trace_PQ > 0
    if not free.any():
        return exchange.solve(start.solution.theta, None, thorough=True), None
    highest = _ROUGHEST / np.maximum(problem.kernel_traces, start.trace_PQ)[free]
    first = np.minimum(
        np.maximum(start.solution.theta[free], _REVIVED_EDF / start.trace_PQ[free]), highest
    )

    def solve(
        step: int, near: ConstrainedSolution | None, thorough: bool = False
    ) -> ConstrainedSolution:
        theta = start.solution.theta.copy()
        theta[free] = first * 10 ** (step / 10)
        return exchange.solve(theta, near, thorough)

    # Rows that lie on a bound have neither residual nor leverage. GCV averages the leverage over
    # them too, so it goes on falling as the fit comes to interpolate the other rows.
    cautious = mass_at_bound and not exchange.criterion.is_likelihood
    max_edf, reach = (0, _SHORT_REACH) if cautious else (problem.n / 4, _USUAL_REACH)
    fits = _walk(solve, free, int(10 * np.log10((highest / first).min())), max_edf, reach)
    best = _best(fits)
    fits[best] = solve(best, fits[best], thorough=True)
    steps = np.array(sorted(fits))
    return fits[best], (10 ** ((steps - best) / 10), np.array([fits[j].loss for j in steps]))


def fit_constrained(
    engine: Engine, model: WorkingModel, fit: Evaluation, search: Search, regions: Sequence[Region]
) -> ConstrainedFit | None:
    """Move an unconstrained fit of a model onto the constraints; None if it meets them already."""
    data = model.quadratic.data
    unit, unconstrained = _unit(data), _values(model.posterior(fit.solution))
    if not _Exchange(model, search, regions, unit).violated(unconstrained, 0, True):
        return None
    if (larger := engine.enlarged()) is not engine:
        model = larger.pose(model.quadratic)
    try:
        exchange = _Exchange(model, search, regions, unit)
        best, curve = _search(exchange, search, fit, _has_mass_at_bound(data))
    except _Infeasible as failure:
        raise _infeasible(_names(regions, failure.args[0])) from None
    if unmet := best.unmet:
        left = unmet.shortfall(_values(best.posterior))
        if np.all(left < 10 * unmet.tolerance * unit):
            best = replace(best, unmet=None)
        else:
            warn(
                f"The grid for {_names(regions, unmet)} reached its limit with violations of "
                f"up to {left.max():.2g} left. Smooth more, or give fewer points as at=."
            )
    active = None
    if best.binding and best.loadings is not None:
        lost = best.unconstrained.trace - best.trace
        active = Active.of(
            best.posterior, best.binding.points, best.loadings, model.quadratic.sample, lost
        )
    return ConstrainedFit(best, active, curve)


def _names(regions: Sequence[Region], rows: Inequalities) -> str:
    labels = {region.owner: region.label for region in regions}
    return " and ".join(labels[owner] for owner in np.unique(rows.owner))


def _infeasible(names: str) -> SSANOVAError:
    return SSANOVAError(
        f"The constraints are infeasible: no function of this model meets {names}. Loosen or "
        "remove one, or give the model the freedom that it needs."
    )
