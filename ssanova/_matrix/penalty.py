"""A semi-norm penalty, as the functions that it leaves alone and a ridge penalty on the others."""

import numpy as np
import scipy.linalg

from ssanova._linalg import EPS, Array, matmul, thin_qr
from ssanova._messages import SSANOVAError

_ZERO = 50 * EPS  # of the largest eigenvalue
_INDEFINITE = 1e-7


def split_penalty(P: Array, nullity: int | None) -> tuple[Array, Array]:
    """Return N (p, h) and B (p, p - h), with PN = 0, B'PB = I and N'B = 0.

    With β = Nd + Bγ the penalty β'Pβ is γ'γ (Bates et al., 1987, before eq. 5.2). The rank is
    judged after scaling P to a unit diagonal, so that it does not depend on the units of β.
    """
    diagonal, largest = P.diagonal(), np.abs(P).max()
    used = diagonal > _ZERO * largest
    size = np.sqrt(diagonal[used])
    block = P[np.ix_(used, used)] / size / size[:, None]
    values, vectors = scipy.linalg.eigh(block, driver="evd") if used.any() else (size, block)
    highest, lowest = values.max(initial=0), values.min(initial=0)
    stray = np.abs(P[~used]).max(initial=0)
    if lowest < -_INDEFINITE * highest or stray > np.sqrt(_ZERO) * largest:
        raise SSANOVAError(
            "The penalty is not positive semi-definite. For a matrix D of differences, pass "
            "D.T @ D."
        )
    free, zeros = int(np.sum(~used)), int(np.sum(values <= max(_ZERO * highest, -10 * lowest)))
    if nullity is not None:
        known = free + int(np.sum(values <= EPS * highest))
        if not known <= nullity <= free + np.sum(values <= _INDEFINITE * highest):
            raise SSANOVAError(
                f"nullity={nullity}, but the penalty's null space has dimension {free + zeros}. "
                "Check the penalty, or leave nullity= out."
            )
        zeros = nullity - free
    directions = np.zeros((len(P), len(values)))
    directions[used] = vectors / size[:, None]
    units = np.zeros((len(P), free))
    units[~used, np.arange(free)] = 1
    N = np.hstack([units, thin_qr(directions[:, :zeros])[0]])
    B = directions[:, zeros:] / np.sqrt(values[zeros:])
    return N, B - matmul(N, matmul(N.T, B))
