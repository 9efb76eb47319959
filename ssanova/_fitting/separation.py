"""Data that a model can predict perfectly, so that their likelihood has no finite maximum."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior
from ssanova._fitting.irls import IRLSState, Posed
from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array, solve_lower

_RUNNING = 0.3  # the step in η of a row whose mean is heading for 0 or 1 is about one
_PERFECT = 1e-3  # the residual of such a row
_VAST = 1e3  # the variance of whitened coefficients, where that of sound ones is near one


class SeparatedError(np.linalg.LinAlgError):
    """``posterior`` shows which rows are predicted perfectly; None means all of them."""

    def __init__(self, posterior: Posterior | None = None) -> None:
        self.posterior = posterior


def _can_separate(family: Family) -> bool:
    return family.scale is not None and not family.link.has_units


def _is_perfect(rows: Rows, family: Family, eta: Array) -> Array:
    """Mark the rows that lie at an end of the range of the mean, and are fitted there."""
    return np.isin(rows.y, family.mean_range) & (np.abs(rows.y - family.link.mean(eta)) < _PERFECT)


def _count_perfect(rows: Rows, family: Family) -> int:
    return int(np.sum(_is_perfect(rows, family, rows.eta)))


def fits_some_perfectly(state: IRLSState) -> bool:
    """Whether some fitted means have all but reached responses that no finite η can give."""
    family = state.likelihood.family
    return _can_separate(family) and bool(
        state.data.sum(partial(_count_perfect, family=family), "separation")
    )


def _count_running(rows: Rows, posterior: Posterior, family: Family) -> int:
    moves = np.abs(linear_predictor(posterior, rows) - rows.eta) > _RUNNING
    return int(np.sum(moves & _is_perfect(rows, family, rows.eta)))


def require_bounded(mode: Posed, posterior: Posterior) -> None:
    """Raise if Newton's steps keep moving η although they have nothing left to gain."""
    assert mode.irls is not None
    data, family = mode.irls.data, mode.likelihood.family
    spread = solve_lower(mode.model.null_triangle().T, data.null_triangle.T)
    # Only unpenalised coefficients can run off, and then their variance is vast.
    if _can_separate(family) and np.sum(spread**2) > _VAST * data.survey.sample.weights.mean():
        running = partial(_count_running, posterior=posterior, family=family)
        if data.sum(running, "separation"):
            raise SeparatedError(posterior)


def _count_errors(rows: Rows, family: Family) -> int:
    return int(np.sum(rows.y != (family.link.mean(rows.eta) > 0.5)))


def classifies_perfectly(state: IRLSState) -> bool:
    """Whether binary responses all lie on their own side of one half."""
    family = state.likelihood.family
    return family.mean_range == (0, 1) and not state.data.sum(
        partial(_count_errors, family=family), "separation"
    )


def _shrunk(
    rows: Rows, family: Family, posterior: Posterior | None, mean: float, share: float
) -> Rows:
    moved = rows.y + share * (mean - rows.y)
    if posterior is not None:
        moved = np.where(
            _is_perfect(rows, family, linear_predictor(posterior, rows)), moved, rows.y
        )
    return replace(rows, y=moved)


def softened(data: Dataset, family: Family, posterior: Posterior | None, mean: float) -> Dataset:
    """Move the responses that are predicted perfectly 1 / (n + 1) of the way to the mean."""
    return data.map(
        partial(_shrunk, family=family, posterior=posterior, mean=mean, share=1 / (data.n + 1))
    )
