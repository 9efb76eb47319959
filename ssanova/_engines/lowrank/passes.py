"""The passes over the rows that sum the cross-products of the features and the response.

Each subtracts a least-squares fit on S from y as it goes, which saves the digits of y + 1e8.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.collinearity import null_and_response
from ssanova._design.dataset import Dataset
from ssanova._engines.lowrank.compiled import passes as compiled
from ssanova._engines.lowrank.compiled.rows import Terms
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._likelihoods.correlation import Correlation
from ssanova._likelihoods.latent.filter import Filter
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import (
    Array,
    add_to_diagonal,
    cholesky,
    gram,
    lower_gram,
    matmul,
    mirror,
    solve_cholesky,
    solve_lower,
)
from ssanova._messages import advance

_HARMLESS = 100.0  # a ratio of sums of squares, whose cancellation costs two digits
_RUNNING_ERROR = 1e-11  # of the running sums behind a partial likelihood's curvature
_LAGGED_DOUBLES = 2**26  # that the sums for each gap may take, 512 MiB; past it, each ρ is a pass


def ols_start(data: Dataset) -> Array:
    """Return the coefficients of the sample's response on the whitened columns of S.

    A working response little larger than its residuals has no digits to save. It gets zeros.
    """
    rows = data.summary.sample
    if rows.eta is not None:
        size = rows.total(data.design.less_offset(rows) ** 2)
        if size < _HARMLESS * rows.total((rows.y - rows.eta) ** 2):
            return np.zeros(data.n_fixed)
    Sy = null_and_response(data.design, rows)
    S = solve_lower(data.null_triangle.T, Sy[:, :-1].T).T
    G = gram(S)
    L = cholesky(add_to_diagonal(G, 1e-13 * G.diagonal().max(initial=0)))
    return solve_cholesky(L, matmul(Sy[:, -1], S))


@dataclass(frozen=True)
class Sums:
    """[S, Z, y]'W[S, Z, y] or its last row, and y'Wy before anything was subtracted from y."""

    products: Array
    magnitude: float

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.products + other.products, self.magnitude + other.magnitude)


Summariser: TypeAlias = Callable[[Rows], Sums]


def _compiled(
    terms: Terms, rows: Rows, features: FeatureMap, ols: Array, only_dense: bool = False
) -> Array:
    """Sum the terms' cross-products, with y less S @ ols as the dense column after the last."""
    fixed, y = features.fixed, features.design.less_offset(rows)
    d = solve_lower(features.null_triangle.T, ols, transpose=True)
    if fixed.factors:
        y = y - rows.observe(partial(fixed.factor_values, d=d))
    transform = np.pad(terms.transform, (0, 1))
    transform[:, -1] = np.append(-d[fixed.columns], 1)
    dense = np.append(terms.dense_features, features.width)
    terms = replace(terms, transform=transform, dense_features=dense, y=y)
    return fixed.mixed(compiled.gram(terms, rows.weights, features.width + 1, only_dense))


def _chunks(rows: Rows, features: FeatureMap, ols: Array) -> Iterator[tuple[Array, ...]]:
    """Yield each chunk's features (width, rows), its weights, and its [S, Z, y]'Wy."""
    response = features.design.less_offset(rows)
    for chunk, X in features.in_chunks(rows):
        advance("Gram matrix")
        y, weights = response[chunk] - matmul(ols, X[: len(ols)]), rows.weights[chunk]
        weighted = weights * y
        yield X, weights, np.concatenate([matmul(X, weighted), [matmul(y, weighted)]])


def cross_products(rows: Rows, features: FeatureMap, ols: Array) -> Sums:
    """Return the weighted cross-products of [S, Z, y] over independent rows."""
    design, width, magnitude = features.design, features.width, rows.total(rows.y**2)
    if terms := features.compiled_squares(rows, design.everything):
        return Sums(_compiled(terms, rows, features, ols), magnitude)
    lower, total = np.zeros((width, width), order="F"), np.zeros((width + 1, width + 1))
    for X, weights, with_y in _chunks(rows, features, ols):
        lower = lower_gram((X if (weights == 1).all() else X * np.sqrt(weights)).T, add_to=lower)
        total[-1] += with_y
    total[:-1, :-1] = lower
    return Sums(mirror(total), magnitude)


def _gathering(rows: Rows, features: FeatureMap, last: Array) -> Callable[[Array], Array]:
    """Return a function from the positions of rows to their features, and then their ``last``."""
    kept = features.all_kept(rows)

    def values(index: Array) -> Array:
        advance("Gram matrix")
        X = features.observed(rows.take(index)) if kept is None else kept.take(index, axis=1)
        return np.vstack([X, last[index]])

    return values


def less_profiled(sums: Sums, quadratic: Quadratic, features: FeatureMap) -> Sums:
    """Subtract a quadratic's ``less``, but not the rounding error of the difference."""
    assert quadratic.less is not None
    rows = quadratic.data.rows
    values = _gathering(rows, features, rows.eta - rows.observe(features.design.offset))
    products = sums.products - quadratic.less(values, features.width + 1)
    rounding = _RUNNING_ERROR * sums.products.diagonal()
    return Sums(add_to_diagonal(products, rounding), sums.magnitude)


def whitened_gram(
    kalman: Filter, values: Callable[[Array], Array], width: int, chunks: list[slice]
) -> Array:
    """Return X'V⁻¹X, for the functions X that ``values`` gives as `Filter.whitened` takes them."""
    total = np.zeros((width, width))
    for used, X in kalman.whitened(values, width, chunks):
        total[np.s_[:] if len(used) == width else np.ix_(used, used)] += gram(X.T)
    return total


def filtered_products(quadratic: Quadratic, features: FeatureMap, ols: Array) -> Sums:
    """Return the cross-products of [S, Z, y] for rows that see a latent process."""
    assert quadratic.filter is not None
    rows, design = quadratic.data.rows, features.design
    if ols.any():
        d = solve_lower(features.null_triangle.T, ols, transpose=True)
        y = rows.y - design.fixed_values(rows.columns, d, design.everything)
    else:
        y = design.less_offset(rows)
    values, chunks = _gathering(rows, features, y), features.chunks(len(rows))
    products = whitened_gram(quadratic.filter, values, features.width + 1, chunks)
    return Sums(products, quadratic.filter.innovations(rows).total(rows.y**2))


def _response(rows: Rows, features: FeatureMap, ols: Array) -> Sums:
    """Return the last row of `cross_products`."""
    magnitude = rows.total(rows.y**2)
    if terms := features.compiled_squares(rows, features.design.everything):
        return Sums(_compiled(terms, rows, features, ols, only_dense=True)[-1], magnitude)
    return Sums(reduce(np.add, (chunk[-1] for chunk in _chunks(rows, features, ols))), magnitude)


def response_pass(data: Dataset, features: FeatureMap, ols: Array) -> Sums:
    """Return only the cross-products with the response, [S, Z, y]'Wy."""
    return data.sum(partial(_response, features=features, ols=ols), "response")


@dataclass(frozen=True)
class LaggedSums:
    """Cross-products from which those of the decorrelated rows follow, for any correlation.

    For a row a and its predecessor b, each scaled by the root of its weight,

        (a - φb)² / (1 - φ²) = (a² - φb²) / (1 + φ) + φ (a - b)² / (1 - φ²).

    So three matrices for each distinct gap serve every φ. Summing the differences themselves keeps
    their digits when φ is near one and neighbours are alike.

    Attributes
    ----------
    products : (gaps, 3, ...), of a, b and a - b. The last gap is that of first rows.
    """

    gaps: Array
    products: Array
    magnitude: float

    @classmethod
    def of(cls, data: Dataset, summarise: Summariser, gaps: Array) -> "LaggedSums":
        gaps = np.append(gaps, np.inf)
        sums = data.sum(partial(_lagged, summarise=summarise, gaps=gaps), "Gram matrix")
        return cls(gaps, sums.products, sums.magnitude)

    def at(self, correlation: Correlation) -> Sums:
        phi, innovation = correlation.across(self.gaps), correlation.innovation(self.gaps)
        shares = np.column_stack([1 / (1 + phi), -phi / (1 + phi), phi / innovation]).ravel()
        products = matmul(shares, self.products.reshape(len(shares), -1))
        return Sums(products.reshape(self.products.shape[2:]), self.magnitude / innovation.min())


def _lagged(rows: Rows, summarise: Summariser, gaps: Array) -> Sums:
    """Return the three cross-products of `LaggedSums` for each gap."""
    assert rows.lag is not None
    lag, plain = rows.lag, replace(rows, lag=None)
    earlier = Rows(lag.columns, lag.y, rows.weights * lag.ratio**2)
    differences = replace(rows, y=rows.y - lag.ratio * lag.y, lag=replace(lag, carry=lag.ratio))

    def products(some: Rows, chosen: Array) -> Array | float:
        return summarise(some.take(np.flatnonzero(chosen))).products if chosen.any() else 0.0

    sums = np.zeros((len(gaps), 3, *summarise(plain.take(np.s_[:1])).products.shape))
    for at_gap, gap in zip(sums, gaps, strict=True):
        chosen = lag.steps == gap
        if np.isinf(gap):  # a first row has no predecessor
            at_gap[0] = products(plain, chosen)
            continue
        if lag.position is None:
            at_gap[0], at_gap[1] = products(plain, chosen), products(earlier, chosen)
        else:  # most rows are also predecessors, and need be summed only once
            precedes = np.bincount(lag.position[chosen], minlength=len(rows)) > 0
            at_gap[0] = products(plain, chosen & ~precedes)
            at_gap[1] = products(plain, precedes & ~chosen)
            at_gap[:2] += products(plain, chosen & precedes)
        at_gap[2] = products(differences, chosen)
    return Sums(sums, rows.total(rows.y**2))


def all_sums(
    quadratic: Quadratic, summarise: Summariser, size: int
) -> tuple[Sums, LaggedSums | None]:
    """Sum a quadratic's ``size`` cross-products, and if it is worth it those for any other ρ."""
    gaps, correlation = quadratic.gaps, quadratic.correlation
    if gaps is None or correlation is None or 3 * (len(gaps) + 1) * size > _LAGGED_DOUBLES:
        return quadratic.independent.sum(summarise, "Gram matrix"), None
    lagged = LaggedSums.of(quadratic.data, summarise, gaps)
    return lagged.at(correlation), lagged
