"""Newton's method on the restricted likelihood, for a batch of responses at once.

The criterion and its gradient are those of `laplace.py`. But each turn takes one step towards the
mode and one in the parameters, with no line search, so that all the responses keep in step. Any
that does not settle, or whose criterion has a second minimum, is left for a fit of its own.

Arrays have a leading axis for the responses. With the features scaled by √θ, H is their Gram matrix
plus the identity on the penalised ones, β their coefficients, and A = I - H⁻¹ among the penalised.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssanova._each.derivatives import Counts, alpha_error, expansion, in_alpha
from ssanova._each.features import DenseFeatures
from ssanova._engines.lowrank.problem import NEAR_ZERO
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.negative_binomial import ALPHA_LIMITS, NegativeBinomial
from ssanova._linalg import Array, gram, matmul

_TURNS = 30  # at most; nine responses in ten take under ten
_GLOBAL_TURNS = 2  # the first ones, in which each θ_i is the best of a whole grid
_GRID = np.append(0, np.geomspace(0.1, 1e10, 64))  # of θ_i tr Q_i, in steps of a factor of 1.5
_LONGEST_STEP = 2.0  # in a logarithm of θ_i or α, and in any row's logit or logarithm
_GAIN, _MOVE = 1e-4, 0.02  # a deviance, and a move of any row's η, below which a fit has settled
_CLOSE = 0.5  # a deviance, within which the weights' term could make another minimum the lower
_RIDGE = 1e-12  # of H's diagonal, which keeps the matrix of a separated response invertible


@dataclass(frozen=True)
class Shared:
    """What the responses have in common. ``ranks`` counts the features of each subspace."""

    family: Family
    dense: DenseFeatures
    ranks: Array
    weights: Array
    offset: Array

    @cached_property
    def n_fixed(self) -> int:
        return len(self.dense.X) - int(self.ranks.sum())

    @cached_property
    def members(self) -> Array:
        """(k, p) indicators of the features of each subspace."""
        return np.eye(len(self.ranks)).repeat(self.ranks, axis=1)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each subspace's features lie among the penalised ones."""
        ends = self.ranks.cumsum()
        return [*map(slice, ends - self.ranks, ends)]


@dataclass
class State:
    """Where some responses stand. ``places`` are theirs in the batch.

    ``steps`` holds the last step in each parameter, and ``reach`` how long the next may be.
    """

    places: Array
    y: Array
    eta: Array
    coefficients: Array
    theta: Array
    alpha: Array
    steps: Array
    reach: Array

    def only(self, kept: Array) -> "State":
        return State(*(getattr(self, field.name)[kept] for field in fields(self)))


class Modes(NamedTuple):
    """The responses that have settled: their places in the batch, θ, α and linear predictor."""

    places: Array
    theta: Array
    alpha: Array
    eta: Array


def _times(A: Array, x: Array) -> Array:
    return (A @ x[:, :, None])[:, :, 0]


class _Working:
    """The working models of some responses, solved at their θ."""

    def __init__(self, shared: Shared, state: State) -> None:
        self._shared, self._state = shared, state
        self.at = expansion(shared.family, state.y, state.eta, shared.weights, state.alpha)
        G, size, M = shared.dense.grams(self.at.information), len(state.y), shared.n_fixed
        squares = np.einsum("bii->bi", G)
        self.traces = np.broadcast_to(squares[:, M:] @ shared.members.T, state.theta.shape) + 1e-250
        self.theta = np.maximum(state.theta, NEAR_ZERO / self.traces)
        self.root = root = np.hstack([np.ones((size, M)), np.sqrt(self.theta) @ shared.members])
        G = G * root[:, None] * root[:, :, None]
        H, is_penalised = G.copy(), np.arange(G.shape[1]) >= M
        np.einsum("bii->bi", H)[:] += is_penalised + _RIDGE * np.einsum("bii->bi", G) + 1e-250
        self.V = np.linalg.inv(H)
        # A step from the last coefficients keeps the digits of a response with a large mean.
        before = state.coefficients / root
        pull = root * shared.dense.sums(self.at.score)
        self.beta = _times(self.V, pull + _times(G, before * is_penalised))
        self.beta[:, :M] += before[:, :M]
        self.eta = shared.dense.values(root * self.beta) + shared.offset
        self.A = -self.V[:, M:, M:]
        np.einsum("bii->bi", self.A)[:] = np.einsum("bij,bij->bi", self.V, G)[:, M:]

    @cached_property
    def scale(self) -> Array:
        """(responses, 1) the best scale at this θ, or the family's own."""
        shared, y = self._shared, self._state.y
        if not shared.family.is_linear:
            return np.ones((len(y), 1))
        misfit = matmul((y - self.eta) ** 2, shared.weights)
        misfit += np.sum(self.beta[:, shared.n_fixed :] ** 2, axis=1)
        return misfit[:, None] / (y.shape[1] - shared.n_fixed) + 1e-250

    def profiles(self, some: Array | slice = np.s_[:]) -> tuple[Array, Array]:
        """Return the loss on the grid of each θ_i, (responses, k, grid), and that at θ_i itself.

        The other θ, the working weights and the scale are held still.
        """
        shared, beta = self._shared, self.beta[some, self._shared.n_fixed :]
        sizes = (self.theta * self.traces)[some]
        losses = np.empty((*sizes.shape, len(_GRID) + 1))
        for i, span in enumerate(shared.spans):
            shares, U = np.linalg.eigh(np.nan_to_num(self.A[some, span, span]))
            left = np.maximum(1 - shares, 1e-14)
            squares = (beta[:, None, span] @ U)[:, 0] ** 2 / (left**2 * self.scale[some])
            ratios = np.outer(1 / sizes[:, i], np.append(_GRID, 0))
            ratios[:, -1] = 1
            grown = 1 + ratios[:, :, None] * (np.maximum(shares, 0) / left)[:, None]
            losses[:, i] = np.log(grown).sum(axis=2) - ratios * _times(1 / grown, squares)
        return losses[:, :, :-1], losses[:, :, -1]

    def is_contested(self, some: Array) -> Array:
        """Mark, among some responses, those with another minimum that may be the lower."""
        losses, here = self.profiles(some)
        least = losses.min(axis=2)
        padded = np.pad(losses, ((0, 0), (0, 0), (1, 1)), constant_values=np.inf)
        is_minimum = (losses < padded[:, :, :-2]) & (losses <= padded[:, :, 2:])
        close_minima = np.sum(is_minimum & (losses < least[:, :, None] + _CLOSE), axis=2)
        return ((close_minima > 1) | (here > least + 2 * _CLOSE)).any(axis=1)

    def derivatives(self, counts: Counts | None) -> tuple[Array, Array, Array]:
        """Return c, and the gradient and Hessian in u = log(x + c), for x = θ and any α.

        As in `_optimize/newton.py`, c makes u linear near zero. The Hessian lacks what ties α to θ.
        """
        shared, state, A, members = self._shared, self._state, self.A, self._shared.members
        beta, theta = self.beta[:, shared.n_fixed :], self.theta
        edf, penalties = np.einsum("bii->bi", A) @ members.T, beta**2 @ members.T / self.scale
        gradient = edf - penalties
        betas = members * beta[:, None]
        hessian = 2 * betas @ A @ betas.mT / self.scale[:, :, None] - members @ A**2 @ members.T
        if shared.family.is_linear:
            contrasts = state.y.shape[1] - shared.n_fixed
            hessian -= penalties[:, None] * penalties[:, :, None] / contrasts
        else:
            V = self.V * self.root[:, None] * self.root[:, :, None]
            leverages = self.at.information * shared.dense.variances(V)
            adjoint = _times(self.V, self.root * shared.dense.sums(leverages * self.at.log_slope))
            gradient += (adjoint * self.beta)[:, shared.n_fixed :] @ members.T
        shifts = 0.5 / np.maximum(edf / theta, 1e-12 * self.traces)
        stretch = (state.theta + shifts) / theta
        gradient, hessian = gradient * stretch, hessian * stretch[:, None] * stretch[:, :, None]
        if counts is not None:
            assert isinstance(shared.family, NegativeBinomial)
            shift = np.minimum(alpha_error(self.at.mean, shared.weights, state.alpha), 1.0)
            reach = state.alpha + shift
            slope, curvature = in_alpha(
                shared.family, state.y, shared.weights, counts, state.alpha, reach, self.at,
                leverages, shared.dense.values(self.root * adjoint),
            )  # fmt: skip
            shifts, gradient = np.c_[shifts, shift], np.c_[gradient, slope * reach]
            hessian = np.pad(hessian, ((0, 0), (0, 1), (0, 1)))
            hessian[:, -1, -1] = curvature * reach**2
        np.einsum("bii->bi", hessian)[:] += gradient
        return shifts, gradient, hessian


def _newton_steps(gradient: Array, hessian: Array, moves: Array) -> Array:
    """Return the steps in the parameters that ``moves`` marks. Negative curvature is reflected."""
    hessian = np.where(moves[:, None] & moves[:, :, None], hessian, np.eye(moves.shape[1]))
    values, vectors = np.linalg.eigh(hessian)
    along = ((gradient * moves)[:, None] @ vectors)[:, 0]
    return -_times(vectors, along / np.maximum(np.abs(values), 1e-3))


def _move_parameters(state: State, working: _Working, counts: Counts | None, turn: int) -> Array:
    """Take a step in θ and any α, and return what it promises to gain."""
    k = state.theta.shape[1]
    shifts, gradient, hessian = (np.nan_to_num(x) for x in working.derivatives(counts))
    x = np.c_[state.theta, state.alpha][:, : gradient.shape[1]]
    lowest = np.append(np.zeros(k), ALPHA_LIMITS[0])[: x.shape[1]]
    steps = _newton_steps(gradient, hessian, (x > lowest) | (gradient < 0))
    # Without a line search, steps that swing to and fro are shortened instead.
    swings = steps * state.steps < 0
    shorter = np.minimum(state.reach, np.abs(state.steps)) / 2
    state.reach = np.where(swings, shorter, 1.5 * state.reach).clip(_MOVE, _LONGEST_STEP)
    taken = steps.clip(-state.reach, state.reach)
    moved = np.maximum(x + (x + shifts) * np.expm1(taken), lowest)
    gain = np.abs(gradient * np.where(moved > lowest, steps, (moved - x) / (x + shifts)))
    state.theta = moved[:, :k]
    state.steps = taken * (turn >= _GLOBAL_TURNS)
    if counts is not None:
        state.alpha = moved[:, k]
    if turn < _GLOBAL_TURNS:
        state.theta = _GRID[working.profiles()[0].argmin(axis=2)] / working.traces
    return gain.sum(axis=1) / 2


def _first_state(shared: Shared, y: Array) -> State:
    """Start at a level and at θ = 0, with any α from the moments about that level."""
    family, weights, size, M = shared.family, shared.weights, len(y), shared.n_fixed
    S, total = shared.dense.X[:M], weights.sum()
    level = family.link.of(matmul(y, weights) / total) - matmul(shared.offset, weights) / total
    coefficients = np.zeros((size, len(shared.dense.X)))
    coefficients[:, :M] = np.outer(level, np.linalg.solve(gram(S.T), S.sum(axis=1)))
    eta = shared.dense.values(coefficients) + shared.offset
    alpha = np.full(size, family.constants.get("alpha", 0.0))
    if family.parameters:
        mean = family.link.mean(eta)
        excess = matmul((y - mean) ** 2 - mean / weights, weights) / (mean**2).sum(axis=1)
        alpha = (excess / 2).clip(0.01, 5)  # as some of the excess is signal
    steps = np.zeros((size, len(shared.ranks) + len(family.parameters)))
    theta = np.zeros((size, len(shared.ranks)))
    return State(np.arange(size), y, eta, coefficients, theta, alpha, steps, steps + _LONGEST_STEP)


def settled_modes(shared: Shared, y: Array) -> Modes:
    """Fit the responses y, (responses, rows), and return those that have settled."""
    state, found = _first_state(shared, y), []
    counts = Counts.of(y, shared.weights) if shared.family.parameters else None
    for turn in range(_TURNS):
        working, theta, alpha = _Working(shared, state), state.theta, state.alpha
        gains = _move_parameters(state, working, counts, turn)
        change = working.eta - state.eta
        moves = np.abs(change).max(axis=1) * (not shared.family.is_linear)
        shares = (_LONGEST_STEP / np.maximum(moves, _LONGEST_STEP))[:, None]
        state.eta += shares * change
        state.coefficients += shares * (working.root * working.beta - state.coefficients)
        is_done = (gains < _GAIN) & (moves < _MOVE) & (turn >= _GLOBAL_TURNS)
        sure = np.flatnonzero(is_done)
        sure = sure[~working.is_contested(sure)]
        found.append(Modes(state.places[sure], theta[sure], alpha[sure], state.eta[sure]))
        goes_on = ~is_done & np.isfinite(gains + state.eta.sum(axis=1) + state.theta.sum(axis=1))
        goes_on &= state.alpha < ALPHA_LIMITS[1]
        if not goes_on.any():
            break
        if not goes_on.all():
            state = state.only(goes_on)
            counts = None if counts is None else counts.of_responses(goes_on)
    return Modes(*map(np.concatenate, zip(*found, strict=True)))
