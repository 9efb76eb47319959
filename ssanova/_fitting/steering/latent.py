"""The start and the search of a fit with a latent process."""

from collections.abc import Collection
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.latent.integral import ERROR
from ssanova._likelihoods.latent.likelihood import VARIANCE, Latent
from ssanova._likelihoods.likelihood import Curvature
from ssanova._linalg import Array
from ssanova._objectives.latent import LatentObjective, poser_at
from ssanova._objectives.mode import IRLSState, Posed, find_mode, loss_tolerance
from ssanova._objectives.separation import require_unclassified
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.objective import Iterate
from ssanova._optimize.search import Search

_ROUNDS = 12  # at most; a sound fit takes two or three
# The steps of the search in one round, the factor by which its tolerance then rises, and the limit
# of that. Where the process and the noise can stand in for each other, it would crawl on for ever.
_STEPS, _LOOSER, _ROUGHEST = 8, 30.0, 0.05
_WIDEST_START = 1.0  # of a logit or a logarithm; the working residuals of rare events are vast
_LEAST_NOISE = 1e-3  # of what neighbours differ by, below which a nugget changes nothing
# The gain of a process, as a deviance, below which it is left out. It would then move a standard
# error by about a tenth, and its own parameters could be anything.
_TOLD_APART = 1.0
_OF_PROCESS = "rho", VARIANCE


def started(likelihood: Latent, data: Dataset, known_scale: float | None) -> Latent:
    """Share the variance of a fit's residuals between the process and the noise.

    The rows have that fit's η. Newton's method comes down from too much variance in a few steps,
    but climbs from too little by a factor of e at a time.
    """
    rows, family = data.rows, likelihood.family
    assert rows.lag is not None
    working = likelihood.given.working(replace(rows, lag=None), Curvature.CAUTIOUS)
    residuals, weight = working.y - rows.eta, working.weights.mean()
    floor = (1e-12 * np.abs(rows.eta).max()) ** 2 + 1e-100  # for responses without any noise
    variance = np.average(residuals**2, weights=working.weights) / 2 + floor
    steps = (residuals - residuals[rows.lag.position])[np.isfinite(rows.lag.steps)]
    scale = known_scale or (np.mean(steps**2) / 4 + floor) * weight
    found = replace(
        likelihood.suited_to(rows.y),
        variance=float(variance if family.link.has_units else min(variance, _WIDEST_START)),
        shift=float(min(scale / weight, variance) / np.sqrt(len(rows)) / 4),
        scale=float(scale),
        span=float(rows.lag.steps[np.isfinite(rows.lag.steps)].sum()),
    )
    if known_scale:
        return found
    with_process = data.with_rows(_with_process(found, rows))
    least = max(_LEAST_NOISE * scale, family.least_scale(with_process))
    return replace(found, scale=float(max(scale, least)), least_scale=float(least))


def _with_process(likelihood: Latent, rows: Rows) -> Rows:
    return rows.at(rows.eta + likelihood.integral(rows).filter.found.mean)


def settled(
    posed: Posed, search: Search, starts: list[Array], pinned: Collection[str] = ()
) -> MultiStart:
    """Alternate the search and the steps of the predictor, until neither has more to gain."""
    n, path = int(posed.model.problem.n), tuple[Iterate, ...]()
    enough = max(min(search.tol, loss_tolerance(n)), ERROR * n)
    for done in range(_ROUNDS):
        tol = max(min(search.tol * _LOOSER**done, _ROUGHEST), search.tol)
        rough = replace(search, tol=tol, maxiter=min(_STEPS, search.maxiter + 1 - (len(path) or 1)))
        likelihood = cast(Latent, posed.likelihood)
        objective = LatentObjective(poser_at(posed, search), likelihood, rough, pinned)
        vectors = [*map(objective.parameters.vector, starts)]
        found = MultiStart(objective, require_unclassified).run(vectors)
        best, path = found.best, (*path[:-1], *found.descent.path)
        state, starts, scale = best.state.irls, [best.theta], best.state.likelihood.scale
        posed, _, tried = find_mode(state, best.state.model, best.theta, scale, enough, False)
        found.descent = replace(found.descent, path=path)
        is_at_mode = tried == 1 or not cast(IRLSState, posed.irls).share
        if is_at_mode and (found.descent.converged or len(path) > search.maxiter):
            return found
    found.descent = replace(found.descent, converged=False, stalled=True)
    return found


def _without(names: Collection[str], best: Iterate) -> Posed:
    """Return the state of a fit, with some parameters of its process where they have no effect."""
    likelihood = best.state.likelihood
    values = [
        (p.null if np.isfinite(p.null) else p.lower) if p.name in names else p.value
        for p in likelihood.parameters
    ]
    return replace(best.state, likelihood=likelihood.at(np.array(values)))


def _is_dispersion(best: Iterate, search: Search) -> bool:
    """Whether the family has a dispersion, and the process no more memory than chance gives."""
    start = _without(["rho"], best)
    likelihood = cast(Latent, start.likelihood)
    if not (likelihood.estimates_rho and (likelihood.given.parameters or not search.scale)):
        return False
    held = [*(parameter.name for parameter in likelihood.parameters), "scale"]
    objective = LatentObjective(poser_at(start, search), likelihood, search, held)
    loss = objective(objective.parameters.vector(best.theta)).loss.value
    return loss < best.loss.value + 2 * _TOLD_APART  # of which the others would win back some


def explored(found: MultiStart, search: Search) -> MultiStart:
    """Try other starts, and then the limit without a process, which is kept if it does as well."""
    with suppress(np.linalg.LinAlgError):
        if (other := copy(found)).explore():  # by a quadratic, which may promise too much
            other = settled(other.best.state, search, [other.best.theta])
            is_lower = other.descent.converged and other.best.loss.value < found.best.loss.value
            found = other if is_lower else found
    with suppress(np.linalg.LinAlgError):
        best = found.best
        limit = settled(_without(_OF_PROCESS, best), search, [best.theta], _OF_PROCESS)
        if limit.best.loss.value < best.loss.value + _TOLD_APART or _is_dispersion(best, search):
            return limit
    return found
