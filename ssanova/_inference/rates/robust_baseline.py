"""The error of a Cox model's baseline, from what each independent unit adds to it.

Given η, a row moves the cumulative hazard at t by a(t) = w ∫₀ᵗ dM / S, where M is its martingale
residual and S the total risk. It also moves the coefficients, so the two errors correlate.
"""

from typing import cast

import numpy as np
import scipy.linalg

from ssanova import _limits
from ssanova._data.rows import START, STOP, STRATUM
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._fitting.robust.meat import Meat
from ssanova._fitting.robust.units import Units
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.partial import RiskProfile
from ssanova._linalg import Array, gram, matmul, slices, square_root

_CHUNK_DOUBLES = 2**22  # of the influences of some rows at all the times


def _variance_until(profile: RiskProfile, strata: Array, times: Array) -> Array:
    """Return Σ c_l / S_l² over the steps of some strata, up to some times."""
    columns, events = profile.rows.columns, profile.sets.events
    keys = columns[STRATUM][events] + 1j * columns[STOP][events]  # which sort by stratum, then time
    order = np.argsort(keys)
    running = np.append(0, np.cumsum((profile.hazards / profile.totals)[order]))
    ends, origins = (np.searchsorted(keys[order], strata + 1j * t, "right") for t in (times, -1))
    return running[ends] - running[origins]


def baseline_roots(fitted: FittedModel, profile: RiskProfile, wanted: Array, times: Array) -> Array:
    """Return roots of the covariance of the baselines of some strata, (strata, times, ·).

    They begin with the part that is shared with f, in the coordinates of its own roots.
    """
    estimate, rows, sets = fitted.estimate, profile.rows, profile.sets
    stratum, time = (x.ravel() for x in np.meshgrid(wanted, times, indexing="ij"))
    _limits.require(len(time), _limits.JOINT_POINTS, "Times of a robust baseline", "Ask for fewer.")
    strata, stop, jumps = rows.columns[STRATUM], rows.columns[STOP], np.zeros(len(rows))
    jumps[sets.events] = (sets.by_time(1 / profile.totals) / np.bincount(sets.time))[sets.time]
    entered = _variance_until(profile, strata, rows.columns.get(START, -np.ones(len(rows))))
    exposed = sets.spread(profile.hazards / profile.totals)
    reached = _variance_until(profile, stratum, time)

    def influences(some: Array, at: slice) -> Array:
        passed = (reached[at, None] - entered[some]).clip(0, exposed[some])
        of_event = (stop[some] <= time[at, None]) * (rows.weights * jumps)[some]
        return (of_event - profile.risk[some] * passed) * (strata[some] == stratum[at, None])

    posterior = cast(LowRankPosterior, estimate.posterior)
    meat = Meat(Units.of(fitted.observed("survival()")), estimate.likelihood, posterior)
    squares, crossed = np.zeros((len(time), len(time))), np.zeros((len(meat.whitener), len(time)))
    for chunk, U in meat.chunks(len(time)):
        blocks = slices(len(time), _CHUNK_DOUBLES // len(chunk.unit))
        A = np.vstack([chunk.totals(influences(chunk.entries.rows, at)) for at in blocks])
        A *= meat.units.factor
        squares += gram(A.T)
        crossed += matmul(matmul(meat.whitener, U), A.T)
    assert estimate.sandwich is not None
    root, with_f = estimate.sandwich.root, matmul(meat.whitener.T, crossed)
    sizes = np.linalg.norm(root, axis=0)
    used = sizes > 0
    unit_root = root[:, used] / sizes[used]
    shared = scipy.linalg.lstsq(unit_root.T, with_f[used] / sizes[used, None])[0]
    roots = np.vstack([shared, square_root(squares - gram(shared))])
    return roots.T.reshape(len(wanted), len(times), -1)
