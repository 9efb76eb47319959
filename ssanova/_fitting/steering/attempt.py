"""One attempt at a fit, and how it is carried out. `plan.py` decides which attempts to make."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import TypeAlias, cast

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Engine, Posterior, WorkingModel
from ssanova._fitting.steering import latent
from ssanova._fitting.steering.route import Route
from ssanova._fitting.steering.start import approach, first_state
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Curvature, Likelihood, Quadratic
from ssanova._linalg import Array
from ssanova._objectives.gaussian import GaussianObjective
from ssanova._objectives.laplace import LaplaceObjective
from ssanova._objectives.latent import LatentObjective
from ssanova._objectives.mode import IRLSState, Posed
from ssanova._objectives.separation import require_unclassified
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.objective import Iterate
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import first_start

_STEPS = 2_000.0  # of reweighting, for a search and all that follow; a sound fit takes about 100

ModelObjective: TypeAlias = GaussianObjective | LaplaceObjective | LatentObjective
# Told an objective, the start of its search or an accepted step, and the best iterate known.
Reporter: TypeAlias = Callable[[ModelObjective, Iterate, Iterate], None]


class Stage(Enum):
    """How far an attempt goes, with its words in the log."""

    REHEARSAL = "Start values from the sample"
    APPROACH = "Approach"  # only for a likelihood that is not quadratic
    SEARCH = "Search"
    RESTARTS = "Restarts"


@dataclass(frozen=True)
class Attempt:
    """What to fit next, and why.

    Attributes
    ----------
    ranks : those of the low-rank engine, or None for the route's exact one.
    after : the fit whose θ and η it starts from.
    restarts : θ from which to descend besides that of the fit before. NaN stands for the default.
    is_fresh : whether the default takes the place of that fit's θ.
    """

    reason: str
    stage: Stage
    route: Route
    ranks: Array | None
    likelihood: Likelihood
    search: Search
    after: "Fit | None" = None
    restarts: tuple[Array, ...] = ()
    is_fresh: bool = False

    @property
    def known_scale(self) -> float | None:
        return self.search.scale or self.likelihood.family.scale

    @property
    def data(self) -> Dataset:
        return self.route.data.sampled() if self.stage is Stage.REHEARSAL else self.route.data


@dataclass(frozen=True)
class Fit:
    """The minimum that an attempt found, with any warnings that the plan has about it."""

    attempt: Attempt
    minimum: MultiStart
    posed: Posed
    warnings: tuple[str, ...] = ()

    @property
    def best(self) -> Iterate:
        return self.minimum.best

    @property
    def objective(self) -> ModelObjective:
        """The criterion of a search. An approach has only that of its last working model."""
        return cast(ModelObjective, self.minimum.objective)

    @property
    def roomier(self) -> Engine | None:
        """A larger engine for constraints, if the fit has features and more are cheap."""
        rule, ranks = self.attempt.route.rule, self.attempt.ranks
        return None if rule is None or ranks is None else rule.for_corners(ranks)

    def then(self, reason: str, **changes: object) -> Attempt:
        """Return the same attempt for a new reason, with the likelihood that it ended on."""
        route, ranks, search = self.attempt.route, self.attempt.ranks, self.attempt.search
        same = Attempt(
            reason, self.attempt.stage, route, ranks, self.posed.likelihood, search, self
        )
        return replace(same, **changes)  # type: ignore[arg-type]


def carry_out(attempt: Attempt, report: Reporter | None = None) -> Fit:
    """Make an attempt, and let go of the fit before it. A Gaussian search reports its steps."""
    last, attempt = attempt.after, replace(attempt, after=None)
    if isinstance(attempt.likelihood, Latent):
        return _with_process(attempt, last)
    if attempt.stage is Stage.RESTARTS:
        assert last is not None
        last.minimum.explore()
        return Fit(attempt, last.minimum, last.best.state)
    if attempt.likelihood.is_quadratic:
        return _least_squares(attempt, last, report)
    if attempt.stage is Stage.SEARCH:
        assert last is not None
        return _laplace(attempt, last)
    return _approach(attempt, last)


def _approach(attempt: Attempt, last: Fit | None) -> Fit:
    state = _state(attempt, last, Curvature.CAUTIOUS)
    model = _pose(attempt, last, state.quadratic)
    return Fit(attempt, *approach(state, model, attempt.search, _starts(attempt, last, model)))


def _has_same_features(attempt: Attempt, last: Fit | None) -> bool:
    return last is not None and last.attempt.ranks is attempt.ranks


def _with_norms_for(attempt: Attempt, last: Fit, state: IRLSState) -> IRLSState:
    """Forget the norms of the last fit's function, if the new features need not hold it exactly."""
    return state if _has_same_features(attempt, last) else replace(state, norms=np.inf)


def _pose(attempt: Attempt, last: Fit | None, quadratic: Quadratic) -> WorkingModel:
    if last is not None and _has_same_features(attempt, last):
        return last.posed.model.reweighted(quadratic)
    return attempt.route.pose(attempt.ranks, quadratic)


def _state(attempt: Attempt, last: Fit | None, curvature: Curvature) -> IRLSState:
    """Return the last fit's linear predictor on the attempt's rows, or else a first guess."""
    likelihood, data = attempt.likelihood, attempt.data
    if last is None or last.posed.irls is None:
        return first_state(data, likelihood)
    if last.attempt.stage is not Stage.REHEARSAL or attempt.stage is Stage.REHEARSAL:
        return last.posed.irls.under(likelihood, curvature)
    posterior, seen = last.posed.model.posterior(last.best.solution), last.posed.irls.data.rows.eta
    start = partial(_within, posterior=posterior, lowest=seen.min(), highest=seen.max())
    return IRLSState.of(likelihood, data, data.map(start), curvature)


def _within(rows: Rows, posterior: Posterior, lowest: float, highest: float) -> Rows:
    """Attach the η of a fit to the sample, which says nothing beyond the range that it saw.

    Without the limits, large fits to awkward data take 1.6 times as long.
    """
    return rows.at(linear_predictor(posterior, rows).clip(lowest, highest))


def _starts(attempt: Attempt, last: Fit | None, model: WorkingModel) -> list[Array]:
    """Return the θ to descend from: the caller's alone, or the last fit's and any restarts."""
    search = attempt.search
    if last is None or attempt.is_fresh:
        first = first_start(model.problem, search)
    else:
        first = last.objective.parameters.split(last.minimum.descent.minimum)[0].copy()
        np.copyto(first[: len(search.start)], search.start, where=~np.isnan(search.start))
    return [first] if search.has_start else [first, *attempt.restarts]


def _least_squares(attempt: Attempt, last: Fit | None, report: Reporter | None) -> Fit:
    """Minimise the criterion of a quadratic likelihood."""
    likelihood = attempt.likelihood
    model = _pose(attempt, last, likelihood.quadratic(attempt.data))
    if likelihood.parameters and model.problem.is_noiseless:  # so nothing can tell them
        nulls = np.array([parameter.null for parameter in likelihood.parameters])
        likelihood = likelihood.at(nulls).held()
        model = model.reweighted(likelihood.quadratic(model.quadratic.data))
    objective = GaussianObjective(likelihood, model, attempt.search)
    observe = (lambda at: report(objective, at, at)) if report else None
    starts = map(objective.parameters.vector, _starts(attempt, last, model))
    minimum = MultiStart(objective, observe).run(list(starts))
    return Fit(attempt, minimum, minimum.best.state)


def _laplace(attempt: Attempt, last: Fit) -> Fit:
    """Minimise the criterion of any other likelihood, from a fit that is near the minimum."""
    state = _with_norms_for(attempt, last, _state(attempt, last, Curvature.OBSERVED))
    posed = Posed(state.likelihood, _pose(attempt, last, state.quadratic), state)
    steps = last.objective.budget if isinstance(last.objective, LaplaceObjective) else _STEPS
    objective = LaplaceObjective(posed, attempt.search, last.best.evaluation, budget=steps)
    starts = map(objective.parameters.vector, _starts(attempt, last, posed.model))
    minimum = MultiStart(objective, require_unclassified).run(list(starts))
    return Fit(attempt, minimum, minimum.best.state)


def _with_process(attempt: Attempt, last: Fit | None) -> Fit:
    """Carry out any stage for a latent process. The approach holds its parameters still."""
    likelihood, search = cast(Latent, attempt.likelihood), attempt.search
    if last is None:  # a fit without the process gives the start, and is not asked about the ranks
        last = _approach(replace(attempt, likelihood=likelihood.given), None)
        assert last.posed.irls is not None
        likelihood = likelihood.beside(cast(Independent, last.posed.likelihood))
        likelihood = latent.started(likelihood, last.posed.irls.data, attempt.known_scale)
    if attempt.stage is Stage.RESTARTS:
        minimum = latent.explored(last.minimum, search)
        return Fit(attempt, minimum, minimum.best.state)
    is_approach = attempt.stage is Stage.APPROACH
    held = replace(attempt, likelihood=likelihood.held() if is_approach else likelihood)
    state = _state(held, last, Curvature.OBSERVED)
    model = _pose(attempt, last, state.quadratic)
    starts = _starts(attempt, last, model)
    if is_approach:
        minimum, posed = approach(state, model, replace(search, scale=likelihood.scale), starts)
        return Fit(attempt, minimum, replace(posed, likelihood=likelihood))
    state = _with_norms_for(attempt, last, state)
    minimum = latent.settled(Posed(likelihood, model, state), search, starts)
    return Fit(attempt, minimum, minimum.best.state)
