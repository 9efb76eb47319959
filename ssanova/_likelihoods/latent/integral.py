"""Two ways to integrate the process out. Each puts a Gaussian working row in the place of each row.

With Q the precision of the process u in units of the scale φ, Laplace's method takes the working
weights W at the mode û. Then φ times -2 log likelihood is, but for the family's normaliser,

    deviance(η + û) + û'Qû + φ (log det (Q + W) - log det Q).

Expectation propagation (Minka, 2001) gives each working row the mean and the variance that the true
row would give the process there. It costs several times as much, and needs no quadratic shape.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ssanova._data.rows import Rows
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.latent.filter import Chain, Filter
from ssanova._likelihoods.likelihood import Curvature
from ssanova._linalg import EPS, Array, matmul, slices

NODES, _WEIGHTS = hermegauss(15)  # which reach six standard deviations
LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())

_STEPS, _HALVINGS = 60, 30  # at most; from working rows that are near, three steps suffice
# The root mean square of a step, in standard deviations, that leaves the deviance this `ERROR`
# for each row. Laplace's determinant errs in proportion to the step, and propagation far less.
_AT_MODE, _MATCHED, ERROR = 3e-7, 5e-5, 1e-7
_LOST = 0.01  # the mismatch past which working rows are no approximation
_TILT_STEP = 1e-5  # of a forward difference in a logit or a logarithm
_LEAST_WEIGHT = 1e-3  # of the expected information, for a row that makes the process less certain
_CHUNK_ROWS = 4_096  # whose values at all the nodes fit the cache


class Integral(NamedTuple):
    """The working rows, and the deviance: φ times -2 log likelihood, less the normaliser.

    The rows' score at η is that of the deviance. ``guess`` has rows from which to start again.
    """

    working: Rows
    filter: Filter
    deviance: float
    guess: Rows

    def with_weights(self, weights: Array) -> "Integral":
        """Return the integral with other working rows, which have the same score."""
        chain, found = self.filter.chain, self.filter.found
        errors = found.mean + found.score / weights
        working = self.working.working(self.working.eta + errors, weights)
        return self._replace(working=working, filter=Filter.of(chain, weights, errors))

    @property
    def squares(self) -> float:
        """The working rows' sum of squares about η, once they are whitened."""
        innovations = self.filter.innovations(self.working)
        return innovations.total((innovations.y - innovations.eta) ** 2)


@dataclass(frozen=True)
class Integrand:
    """Some rows at their η, with their likelihood ``given`` the process, and its prior."""

    rows: Rows
    given: Independent
    chain: Chain
    scale: float

    @cached_property
    def _kind(self) -> Curvature:
        return Curvature.CAUTIOUS if self.given.family.link.has_units else Curvature.OBSERVED

    def _seen(self, working: Rows) -> Filter:
        return Filter.of(self.chain, working.weights, working.y - self.rows.eta)

    def _mode(self, guess: Rows | None) -> tuple[Rows, Filter, float]:
        """Return the working rows at the mode, and the penalised deviance, by Newton's method."""
        rows, given, (u, score) = self.rows, self.given, np.zeros((2, len(self.rows)))
        value, working = given.deviance(rows), guess or given.working(rows, self._kind)
        for _ in range(_STEPS):
            found = (seen := self._seen(working)).found
            step, rounding = rows.eta + found.mean - working.eta, 4 * EPS * working.eta
            is_small = working.total(step**2 - rounding**2) <= _AT_MODE**2 * len(rows) * self.scale
            if is_small and working is not guess:
                break
            for share in 0.5 ** np.arange(_HALVINGS):
                moved, pull = u + share * (found.mean - u), score + share * (found.score - score)
                trial = given.deviance(rows.at(rows.eta + moved)) + float(matmul(moved, pull))
                if trial <= value + np.sqrt(EPS) * abs(value):
                    u, score, value = moved, pull, trial
                    break
            working = given.working(rows.at(rows.eta + u), self._kind)
        return working, seen, value

    def by_laplace(self, guess: Rows | None) -> Integral:
        """The determinant's slope in η just shifts each row, by -φ Var(u) (d log w / dη) / 2."""
        (working, seen, value), tilted = self._mode(guess), None
        if not self.given.family.is_linear:
            moved = self.given.working(self.rows.at(working.eta + _TILT_STEP), self._kind)
            slope = np.log(moved.weights / working.weights) / _TILT_STEP
            tilted = replace(working, y=working.y - self.scale * seen.found.variance * slope / 2)
            seen = self._seen(tilted)
        deviance = value + self.scale * seen.log_determinant
        return Integral((tilted or working).at(self.rows.eta), seen, deviance, working)

    def _moments(self, working: Rows, centre: Array, spread: Array, some: slice) -> Array:
        """Put some true rows in the place of their working rows, each alone.

        Return the logarithm of the factor that this gives the likelihood, and the mean and the
        variance of the process in units of its present ``spread`` about its ``centre``.
        """
        rows, at = self.rows.take(some), centre[some] + np.outer(NODES, spread[some])
        squares = working.weights[some] * (working.y[some] - at) ** 2
        deviances = self.given.deviances(rows.at(at))
        logs = LOG_WEIGHTS[:, None] + np.fmax((squares - deviances) / (2 * self.scale), -1e300)
        shares = np.exp(logs - (highest := logs.max(axis=0)))
        total, first, second = matmul(NODES ** np.arange(3)[:, None], shares)
        mean = first / total
        return np.array([highest + np.log(total), mean, second / total - mean**2])

    @np.errstate(all="ignore")
    def by_propagation(self, guess: Rows | None) -> Integral:
        """All the rows move at once, and less far each time that the mismatch grows.

        A guess that leads nowhere is given up. If the mode does too, the deviance is infinite.
        """
        rows, pace, before = self.rows, 1.0, np.inf
        working = guess or self._mode(None)[0]
        least = _LEAST_WEIGHT * self.given.working(rows, Curvature.CAUTIOUS).weights
        for left in reversed(range(_STEPS)):
            seen, w = self._seen(working), working.weights
            centre, V = rows.eta + seen.found.mean, seen.found.variance
            spread, chunks = np.sqrt(self.scale * V), slices(len(rows), _CHUNK_ROWS)
            logs, mean, variance = np.hstack(
                [self._moments(working, centre, spread, some) for some in chunks]
            )
            change = np.maximum((1 / np.clip(variance, 0.1, 10) - 1) / V, least - w)
            leverage = np.mean(w * V)  # so that they must match even if the process is slight
            mismatch = np.sqrt(np.mean(mean**2 / leverage + (change * V / leverage) ** 2))
            if mismatch < _MATCHED or not (left and pace > _LOST):
                break
            pace, before = pace / 2 if mismatch > before else pace, mismatch
            pull = w * (working.y - centre) + pace * mean * spread * (1 / V + change)
            working = rows.working(centre + pull / (w + pace * change), w + pace * change)
        found = Integral(working.at(rows.eta), seen, np.inf, working)
        if not mismatch < _LOST:
            return self.by_propagation(None) if guess else found
        rest = seen.log_determinant - 2 * float(logs.sum())
        return found._replace(deviance=found.squares + self.scale * rest)
