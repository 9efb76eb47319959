"""Data that a model can predict perfectly, so that their likelihood has no finite maximum."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior
from ssanova._fitting.irls import IRLSState
from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array, solve_lower
from ssanova._optimize.objective import Iterate

_RUNNING = 0.3  # the step in η of a row whose mean is heading for 0 or 1 is about one
_PERFECT = 1e-3  # the residual of such a row
_VAST = 1e3  # the variance of whitened coefficients, where that of sound ones is near one


class SeparatedError(Exception):
    """``posterior`` shows which rows are predicted perfectly; None means all of them."""

    def __init__(self, posterior: Posterior | None = None) -> None:
        super().__init__("the likelihood has no finite maximum")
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


def _count_clipped(rows: Rows, family: Family) -> int:
    return int(np.sum(family.link.clipped(rows.eta) != rows.eta))


def is_saturated(state: IRLSState) -> bool:
    """Whether some fitted means are at an end of their range, to rounding."""
    clipped = partial(_count_clipped, family=state.likelihood.family)
    return bool(state.data.sum(clipped, "separation"))


def _count_running(rows: Rows, posterior: Posterior, family: Family) -> int:
    moves = np.abs(linear_predictor(posterior, rows) - rows.eta) > _RUNNING
    return int(np.sum(moves & _is_perfect(rows, family, rows.eta)))


def is_unbounded(at: Iterate) -> bool:
    """Whether Newton's steps keep moving η at a mode, although they have nothing left to gain."""
    data, family = at.state.irls.data, at.state.likelihood.family
    spread = solve_lower(at.state.model.null_triangle().T, data.null_triangle.T)
    # Only unpenalised coefficients can run off, and then their variance is vast.
    vast = np.sum(spread**2) > _VAST * data.survey.sample.weights.mean()
    running = partial(_count_running, posterior=at.posterior, family=family)
    return bool(_can_separate(family) and vast and data.sum(running, "separation"))


def require_bounded(at: Iterate) -> None:
    if is_unbounded(at):
        raise SeparatedError(at.posterior)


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
