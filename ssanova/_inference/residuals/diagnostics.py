"""The fitted terms as vectors over the observations: their angles, and their projections.

Inner products are weighted, and are taken after projection off any intercept. For a family the
data are the final working data, and for correlated errors they are the decorrelated rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy.linalg

from ssanova import _limits
from ssanova._data.rows import Rows, count
from ssanova._design.collinearity import null_triangle
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Selection
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.truncation import Truncation
from ssanova._engines.protocol import Posterior
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array, cholesky, gram, matmul, solve_lower, squared_norm

_NEGLIGIBLE = 1e-12  # a vector this much shorter than the uncentred response counts as zero
_RIDGE = 1e-10  # of each feature's sum of squares, so that dependent features can be factorised


def _fitted(rows: Rows, posterior: Posterior, selection: Selection) -> Array:
    return rows.observe(partial(posterior.mean, selection=selection))


def _vectors(rows: Rows, posterior: Posterior, selections: Sequence[Selection]) -> Array:
    """Return the weighted rows of [constant, each selection, the fit, y, the residual]."""
    design = posterior.design
    constant = rows.observe(lambda points: np.ones(count(points))) * design.schema.formula.intercept
    y = design.less_offset(rows)
    parts = [_fitted(rows, posterior, selection) for selection in [*selections, design.everything]]
    return np.column_stack([constant, *parts, y, y - parts[-1]]) * np.sqrt(rows.weights)[:, None]


def _shifted_products(
    rows: Rows, posterior: Posterior, selections: Sequence[Selection], shift: Array
) -> Array:
    """Return the Gram matrix of the `_vectors`, each less ``shift`` times the constant."""
    X = _vectors(rows, posterior, selections)
    X[:, 1:] -= X[:, :1] * shift
    return gram(X)


def _inner_products(data: Dataset, posterior: Posterior, selections: Sequence[Selection]) -> Array:
    """Return the centred Gram matrix of each selection, the fit, y and the residual.

    The row and the column of a negligible vector are set to zero.
    """
    on_sample = gram(_vectors(data.summary.sample, posterior, selections))
    shift = on_sample[0, 1:] / (on_sample[0, 0] or 1)  # centring by the sample first saves digits
    summarise = partial(_shifted_products, posterior=posterior, selections=selections, shift=shift)
    G = data.sum(summarise, "inner products")
    G = G[1:, 1:] - np.outer(G[0, 1:], G[0, 1:]) / (G[0, 0] or 1)
    present = G.diagonal() > _NEGLIGIBLE**2 * on_sample[-2, -2]
    return G * np.outer(present, present)


def _cosines(data: Dataset, posterior: Posterior, terms: Sequence[str]) -> tuple[Array, Array]:
    """Return the `_inner_products` of some terms, and their cosines, which are NaN for a zero."""
    G = _inner_products(data, posterior, [data.design.select([term]) for term in terms])
    lengths = np.sqrt(np.where(G.diagonal() > 0, G.diagonal(), np.nan))
    return G, np.clip(G / lengths / lengths[:, None], -1, 1)


def kappa_beside_others(data: Dataset, posterior: Posterior, terms: Sequence[str]) -> pd.Series:
    """Return the κ of each term that is not zero, beside the terms that share no variable with it.

    How far x and x:z are alike depends on where z has its zero, and does their effects no harm.
    """
    G, cosines = _cosines(data, posterior, terms)
    design, present, found = data.design, np.flatnonzero(G.diagonal()[: len(terms)]), {}
    keys = [{*design.keys(design.select([term]))} for term in terms]
    for i in present.tolist():
        others = [j for j in present if j != i and keys[i].isdisjoint(keys[j])]
        values, vectors = np.linalg.eigh(cosines[np.ix_(others, others)])
        explained = np.sum((cosines[i, others] @ vectors) ** 2 / np.maximum(values, _NEGLIGIBLE))
        found[terms[i]] = max(1 - explained, 1e-16) ** -0.5
    return pd.Series(found, dtype=float)


def cosine_diagnostics(data: Dataset, posterior: Posterior, terms: Sequence[str]) -> pd.DataFrame:
    """Return the diagnostics of Gu (1992), with NaN for the angles of a vector that is zero."""
    (G, cosines), k = _cosines(data, posterior, terms), len(terms)
    norms = np.sqrt(G.diagonal())
    pi, kappa, present = np.full(k + 3, np.nan), np.full(k + 3, np.nan), np.flatnonzero(norms[:k])
    pi[:k] = G[:k, k] / (G[k, k] or np.nan)
    if len(present):
        values, vectors = scipy.linalg.eigh(cosines[np.ix_(present, present)])
        kappa[present] = np.sqrt(matmul(vectors**2, 1 / np.maximum(values, 1e-16)))
    return pd.DataFrame(
        {"pi": pi, "kappa": kappa, "cos_y": cosines[-2], "cos_e": cosines[-1], "norm": norms},
        [*terms, "Fit", "Response", "Residual"],
    )


def projection_ratio(data: Dataset, posterior: Posterior, kept: Selection) -> float:
    """Return ‖f - g‖² / ‖f - constant‖², for the nearest g that has only some terms (Gu, 2004).

    A whole spline space would interpolate f. So g is the kept part of f plus any function in a
    space of about max(30, 10 n^(2/9)) features, the size that Kim and Gu (2004) give to a fit.
    """
    design = data.design
    kept |= {"Intercept", *(part.name for part in design.offsets)}
    dropped = design.everything - kept
    G = _inner_products(data, posterior, [dropped])
    lost, whole = G[0, 0], G[1, 1]
    if not lost or not whole:
        return 0.0
    smaller = replace(
        design,
        fixed=tuple(part for part in design.fixed if part.name in kept),
        subspaces=tuple(part for part in design.subspaces if part.name in kept),
        offsets=(),
    )
    if smaller.parts:
        lost = _distance(data.map(partial(_as_response, posterior=posterior, of=dropped)), smaller)
    return min(float(lost / whole), 1.0)


def _as_response(rows: Rows, posterior: Posterior, of: Selection) -> Rows:
    return replace(rows, y=_fitted(rows, posterior, of))


def _distance(data: Dataset, design: Design) -> float:
    """Return the residual sum of squares of y on the leading features of another design."""
    data = replace(
        data, design=design, null_triangle=null_triangle(design, data.source, data.summary)
    )
    truncation = Truncation(data)
    smooth = sum(bool(shape.truncated) for shape in truncation.shapes)
    share = min(max(30, 10 * data.n ** (2 / 9)), data.n / 2) / max(smooth, 1)
    ranks = truncation.bounded(np.ceil([share / shape.copies for shape in truncation.shapes]))
    _limits.require(
        truncation.features(ranks), _limits.FEATURES, "Features to project on", "Keep fewer terms."
    )
    problem = LowRankModel.of(Quadratic(data), truncation.feature_map(ranks)).problem
    G, C = problem.reduced.G, problem.reduced.C
    squares = G.diagonal() + np.einsum("mp,mp->p", C, C)
    L = cholesky(G + np.diag(_RIDGE * np.where(squares > 0, squares, 1)))
    return max(problem.total - squared_norm(solve_lower(L, problem.b)), 0.0)
