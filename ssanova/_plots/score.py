"""Plot the criterion against the smoothing parameters, around those of the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ssanova._engines.exact.engine import ExactSetup, exact_sites
from ssanova._engines.lowrank.model import LowRankPosterior, LowRankSetup
from ssanova._engines.posterior import Setup
from ssanova._fitting.irls import Predictor
from ssanova._fitting.laplace import LaplaceObjective
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, advance
from ssanova._optimize.newton import objective_of
from ssanova._optimize.options import to_theta
from ssanova._plots import canvas
from ssanova._plots.canvas import COLOURS

_DECADES = 3  # on each side of the fit
_QUICK_POINTS = 121
_SLOW_POINTS = 25  # where each is a fit of its own


def draw_score(fitted: FittedModel, term: str | None, given: Any) -> Axes:
    estimate, varied = fitted.estimate, _varied(fitted, term)
    theta = estimate.posterior.theta
    dropped = not theta[varied].any()
    name = f"{fitted.settings.search.method.upper()} score"
    if estimate.curve is not None and varied.all():
        (multiples, scores), name = estimate.curve, f"constrained {name}"
        varied = np.isnan(fitted.settings.search.fixed)
    elif estimate.curve is not None or estimate.active is not None:
        raise SSANOVAError(
            "Where constraints bind, plot_score() shows the fit's own search over a multiple of "
            "every λ. It does not support term=, or a fit with all its smoothing= fixed."
        )
    else:
        name = f"unconstrained {name}" if fitted.settings.constraints else name
        setup = _setup(fitted)
        if dropped:  # start where each subspace would have a few degrees of freedom
            sizes = setup.problem.sizes
            theta = np.where(varied & (sizes > 0), 10 / np.maximum(sizes, 1e-290), theta)
        multiples, scores = _scores(fitted, setup, theta, varied)

    (ax,) = canvas.axes_for(1, given)
    moving = np.flatnonzero(varied & (theta > 0))
    if len(moving) == 1:
        centre = float(to_theta(theta[moving[0]], fitted.estimate.n))
        label = f"λ of {fitted.subspace_names[moving[0]]}"
    else:
        centre, label = 1.0, "multiple of every λ" + (f" of {term}" if term else "")
    ax.semilogx(centre / multiples, scores, color=COLOURS[0], linewidth=1.8)
    if dropped:
        fit = ax.axhline(fitted.score, color=COLOURS[1], linestyle="--", linewidth=1)
    else:
        (fit,) = ax.plot(centre, fitted.score, "o", color=COLOURS[1])
    canvas.legend(ax, [fit], ["the fit, at λ = ∞" if dropped else "the fit"])
    ax.set_xlabel(canvas.wrapped(label), **canvas.LITERAL)
    canvas.label_values(ax, name)
    return ax


def _varied(fitted: FittedModel, term: str | None) -> Array:
    """Mark the subspace of this name, those of the term that it spells, or all."""
    names = fitted.subspace_names
    chosen = names if term is None else [term] if term in names else fitted.design.select([term])
    if not (varied := np.isin(names, list(chosen))).any():
        raise SSANOVAError(f"{term or 'The model'} has no smoothing parameter to plot against.")
    return varied


def _setup(fitted: FittedModel) -> Setup:
    """Pose the problem as the fit did: with the same engine, and the same features."""
    fitted.observed("plot_score()")
    data, posterior = fitted.working, fitted.estimate.posterior
    if isinstance(posterior, LowRankPosterior):
        return LowRankSetup.of(data, posterior.features)
    sites = exact_sites(data)
    assert sites is not None
    return ExactSetup.of(data, sites)


def _scores(fitted: FittedModel, setup: Setup, theta: Array, varied: Array) -> tuple[Array, Array]:
    """Return multiples t, and the score with the varied θ_i at t θ_i and the others as they are."""
    problem, family, search = setup.problem, fitted.estimate.family, fitted.settings.search
    criterion = search.criterion(problem)
    along_ray = family.is_linear and search.method != "ml" and not theta[~varied].any()
    t = np.logspace(-_DECADES, _DECADES, _QUICK_POINTS if along_ray else _SLOW_POINTS)
    t = t[(t <= 1) | (np.outer(t, theta * varied) <= problem.ceiling).all(axis=1)]
    if along_ray:
        return t, criterion.score(problem.ray(theta).loss(criterion, t))

    objective: Any = objective_of(problem, criterion)
    if not family.is_linear:
        start, fixed = Predictor.of(fitted.scored, family), replace(search, fixed=theta)
        data = fitted.observed("plot_score()").data
        objective = LaplaceObjective(data, family, fixed, start, setup, fitted.estimate.scale)
        if search.method == "reml":
            criterion = replace(criterion, scale=fitted.estimate.scale)
    losses = np.full(len(t), np.nan)
    for i, multiple in enumerate(t):
        advance("scores")
        try:
            losses[i] = objective(np.where(varied, multiple * theta, theta)).loss.value
        except np.linalg.LinAlgError:  # no fit exists at this λ, so the curve has a gap
            continue
    return t, criterion.score(losses)
