"""Data that a model can predict perfectly, so that their likelihood has no finite maximum."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import Posterior, linear_predictor
from ssanova._fitting.irls import Mode
from ssanova._likelihoods.families import Family
from ssanova._linalg import solve_lower

_RUNNING = 0.3  # the step in η of a row whose mean is heading for 0 or 1 is about one


@dataclass
class SeparatedError(Exception):
    """``posterior`` shows which rows are predicted perfectly; None means all of them."""

    posterior: Posterior | None = None


def can_separate(family: Family) -> bool:
    return family.scale is not None and family.link.name not in ("power", "identity")


def _running(rows: Rows, posterior: Posterior, family: Family) -> int:
    moves = np.abs(linear_predictor(posterior, rows) - rows.eta) > _RUNNING
    return int(np.sum(moves & (np.abs(rows.y - family.link.mean(rows.eta)) < 1e-3)))


def check_bounded(mode: Mode, family: Family) -> None:
    """Raise if Newton's steps keep moving η although they have nothing left to gain."""
    data = mode.predictor.data
    spread = solve_lower(mode.setup.fixed_triangle().T, data.whitener.T)
    # Only unpenalised coefficients can run off, and then their variance is vast.
    if can_separate(family) and np.sum(spread**2) > 1e3 * data.survey.sample.weights.mean():
        posterior = mode.setup.posterior(mode.evaluation.solution)
        if data.sum(partial(_running, posterior=posterior, family=family), "separation"):
            raise SeparatedError(posterior)


def _errors(rows: Rows, family: Family) -> int:
    return int(np.sum(rows.y != (family.link.mean(rows.eta) > 0.5)))


def classifies_perfectly(mode: Mode, family: Family) -> bool:
    if family.name != "binomial":
        return False
    return not mode.predictor.data.sum(partial(_errors, family=family), "separation")


def _shrunk(
    rows: Rows, family: Family, posterior: Posterior | None, mean: float, share: float
) -> Rows:
    moved = rows.y + share * (mean - rows.y)
    if posterior is not None:
        perfect = np.abs(rows.y - family.link.mean(linear_predictor(posterior, rows))) < 1e-3
        moved = np.where(perfect, moved, rows.y)
    return replace(rows, y=moved)


def softened(data: Dataset, family: Family, posterior: Posterior | None, mean: float) -> Dataset:
    """Move the responses that are predicted perfectly 1 / (n + 1) of the way to the mean."""
    return data.map(
        partial(_shrunk, family=family, posterior=posterior, mean=mean, share=1 / (data.n + 1))
    )
