"""Plot the criterion against the smoothing parameters, around those of the fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ssanova._engines.protocol import WorkingModel
from ssanova._fitting import repose
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._optimize.options import to_theta
from ssanova._plots import canvas
from ssanova._plots.canvas import COLOURS
from ssanova._plots.labels import LITERAL, wrapped
from ssanova._plots.layout import axes_for

_DECADES = 3  # on each side of the fit
_QUICK_POINTS = 121  # where one decomposition gives the score at every multiple
_SLOW_POINTS = 25  # where each is a fit of its own
_FEW_DF = 10  # a value of θ_i tr Q_i that gives a subspace a few degrees of freedom


def draw_score(fitted: FittedModel, term: str | None, given_axes: Any) -> Axes:
    """Draw the criterion against the λ of a term or a subspace, or against a multiple of all."""
    if fitted.estimate.sandwich:
        raise SSANOVAError("plot_score() does not support a robust fit, which minimises no score.")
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
        fitted.observed("plot_score()")
        model = repose.as_fitted(estimate, fitted.quadratic)
        if dropped:  # no multiple of zero would move, so centre the plot on a smooth fit
            traces = model.problem.kernel_traces
            theta = np.where(varied & (traces > 0), _FEW_DF / np.maximum(traces, 1e-290), theta)
        multiples, scores = _scores(fitted, model, theta, varied)

    (ax,) = axes_for(1, given_axes)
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
    canvas.legend(ax, [fit], ["the fit, at λ = ∞" if dropped else "the fit"]).set_frame_on(True)
    ax.set_xlabel(wrapped(label), **LITERAL)
    canvas.label_values(ax, name)
    return ax


def _varied(fitted: FittedModel, term: str | None) -> Array:
    """Mark the subspace of this name, those of the term that it spells, or all."""
    every = np.arange(len(fitted.subspace_names))
    varied = np.isin(every, every if term is None else fitted.design.subspaces_named(term))
    if not varied.any():
        raise SSANOVAError(f"{term or 'The model'} has no smoothing parameter to plot against.")
    return varied


def _scores(
    fitted: FittedModel, model: WorkingModel, theta: Array, varied: Array
) -> tuple[Array, Array]:
    """Return multiples t, and the score with the varied θ_i at t θ_i and the others as they are."""
    problem, estimate, search = model.problem, fitted.estimate, fitted.settings.search
    plain = estimate.likelihood.is_quadratic and not fitted.is_correlated
    is_dense = estimate.posterior.has_eigenvalues(np.ones(len(theta), dtype=bool))
    along_ray = plain and search.method != "ml" and is_dense and not theta[~varied].any()
    t = np.logspace(-_DECADES, _DECADES, _QUICK_POINTS if along_ray else _SLOW_POINTS)
    t = t[(t <= 1) | (np.outer(t, theta * varied) <= problem.ceiling).all(axis=1)]
    if along_ray:
        criterion = search.criterion(problem)
        return t, criterion.score(problem.ray(theta).loss(criterion, t))
    data, thetas = fitted.observed("plot_score()").data, np.where(varied, np.outer(t, theta), theta)
    return t, repose.scores_at(estimate, data, fitted.family_eta, model, search, thetas)
