"""The functionals of f that parametric terms stand for, with smooth terms averaged over the rows.

A coefficient of S describes the fit with each smooth term averaged over its domain, much of which
may hold no data. So whatever is tested or summarised takes in those terms' averages over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import scipy.linalg

from ssanova._data.rows import Columns, count, equal_rows
from ssanova._data.schema import ONES, ones
from ssanova._design.design import Design, Part
from ssanova._design.effects import INTERCEPT, Averages, Effect, Mode, Summand, population_terms
from ssanova._design.marginals import Marginal
from ssanova._design.rates.strata import named_keys
from ssanova._engines.posterior import Roots
from ssanova._engines.protocol import Posterior
from ssanova._inference.hypotheses.wald import Functionals
from ssanova._linalg import (
    Array,
    cholesky,
    gram,
    matmul,
    qr_triangle,
    solve_cholesky,
    solve_lower,
)

_DEPENDENT = 1e-9  # a singular value of a scaled coding matrix that is only rounding


@dataclass(frozen=True)
class _Linear:
    """The linear functionals ``on_d`` @ d + ``on_points`` @ effect(``points``).

    d holds the coefficients of S. Without an ``effect``, only the first part is there.
    """

    on_d: Array
    effect: Effect | None = None
    averages: Averages = ()
    points: Columns | None = None
    on_points: Array | None = None

    def roots(self, posterior: Posterior) -> Roots:
        """Return the roots of the functionals' covariance under a posterior."""
        found = Roots(matmul(posterior.fixed_root(), self.on_d.T))
        if self.effect is None or self.points is None:
            return found
        process = posterior.effect(self.effect, self.averages)
        return found + Roots.of(process, self.points, self.on_points)

    def under(self, posterior: Posterior) -> Functionals:
        """Return the functionals' estimates under a posterior, and a covariance function."""
        values = matmul(self.on_d, posterior.d)
        if self.effect is not None and self.points is not None:
            process = posterior.effect(self.effect, self.averages)
            values += self.on_points @ process.mean(self.points)
        return Functionals(values, self.roots)

    def whitened(self, posterior: Posterior) -> "_Linear":
        """Return functionals with the same span, whose covariance is well conditioned."""
        L = qr_triangle(self.roots(posterior).plus).T
        on_points = None if self.on_points is None else solve_lower(L, self.on_points)
        return replace(self, on_d=solve_lower(L, self.on_d), on_points=on_points)


def _spanning_inputs(design: Design, marginal: Marginal, centre: Array, rows: Columns) -> Columns:
    """Return a few inputs that determine a constant and the marginal's unpenalised functions."""
    variable = design.schema.variables[marginal.keys[0]]
    if variable.is_factor:
        return {marginal.keys[0]: np.arange(len(variable.levels))}
    if marginal.space.decay:
        null = marginal.space.null(marginal.values(rows))
        with_constant = np.pad(null, ((0, 0), (1, 0)), constant_values=1)
        _, pivots = scipy.linalg.qr(with_constant.T, pivoting=True, mode="r")
        return {key: rows[key][pivots[: null.shape[1] + 1]] for key in marginal.keys}
    steps = np.maximum(np.abs(centre), 1) * np.eye(len(centre) + 1, len(centre), -1)
    x = np.pad(centre + steps, ((0, 0), ((len(variable.names) or 1) - len(centre), 0)))
    return {marginal.keys[0]: x if variable.names else x[:, 0]}


def _crossed(inputs: Sequence[Columns]) -> Columns:
    """Return every combination of one point from each of several sets."""
    sizes = [count(points) for points in inputs]
    grid = np.indices(sizes).reshape(len(sizes), prod(sizes))
    columns = {
        key: x[rows] for points, rows in zip(inputs, grid, strict=True) for key, x in points.items()
    }
    return {ONES: ones(prod(sizes))} | columns


def _widest(design: Design, term: str) -> Part:
    """Return the block of S of a term that involves the most marginals."""
    return max((part for part in design.fixed if part.term == term), key=lambda p: len(p.pieces))


def of_columns(posterior: Posterior, columns: Array) -> Functionals:
    """Return independent functionals that span the coefficients of the marked columns of S."""
    return _Linear(np.eye(len(columns))[columns]).whitened(posterior).under(posterior)


def in_units(posterior: Posterior) -> Functionals:
    """Return the coefficients of S, in the data's units."""
    return _Linear(posterior.design.units).under(posterior)


def of_term(
    posterior: Posterior, term: str, effect: Effect | None, averages: Averages, rows: Columns
) -> Functionals:
    """Return independent functionals that are all zero if and only if a term's effect is.

    The term must have no penalised part. Without an ``effect``, the functionals span its
    coefficients.
    """
    design = posterior.design
    in_term = np.asarray(design.column_terms == term, dtype=bool)
    if effect is None:
        return of_columns(posterior, in_term)
    points = _crossed(
        [
            _spanning_inputs(design, design.marginals[index], averages[index].null, rows)
            for index, _ in _widest(design, term).pieces
        ]
    )
    N = effect.null(points, averages)[:, in_term]
    N /= np.linalg.norm(N, axis=0) + 1e-300
    U, singular, _ = scipy.linalg.svd(N, full_matrices=False)
    U = U[:, singular > _DEPENDENT]
    linear = _Linear(np.zeros((U.shape[1], len(in_term))), effect, averages, points, U.T)
    return linear.whitened(posterior).under(posterior)


def parametric_parts(design: Design) -> list[Part]:
    """Return the blocks of S that belong to the intercept and to terms with nothing smooth."""
    smooth = {term.label for term in design.schema.formula.terms if term.is_smooth}
    return [part for part in design.fixed if part.term not in smooth]


def smooths_averaged(design: Design) -> Effect:
    """Return the smooth terms, averaged over all variables but those of a parametric term."""
    variables = design.schema.variables
    spans = {frozenset(design.keys({part.name})) - {ONES} for part in parametric_parts(design)}
    if design.centres is None and any(all(variables[k].is_factor for k in keys) for keys in spans):
        spans.add(frozenset())  # the levels of a factor add up to a constant
    smooth = {term.label for term in population_terms(design) if term.is_smooth}
    parametric, summands = frozenset().union(*spans), []
    for part in (part for part in design.parts if part.term in smooth):
        marginals = [design.marginals[index] for index, _ in part.pieces]
        kept = [m for m in marginals if not m.space.decay and m.keys[0] in parametric]
        if frozenset(m.keys[0] for m in kept) in spans:
            modes = (
                Mode.RAW if any(m is other for other in kept) else Mode.AVERAGED for m in marginals
            )
            summands.append(Summand(part, tuple(modes)))
    return Effect(design, tuple(summands))


def _coding_points(design: Design, parts: list[Part]) -> Columns:
    """Return points at which the columns of some parametric parts are independent."""
    grids = [{ONES: ones(1)}]
    for term in dict.fromkeys(part.term for part in parts if part.term != INTERCEPT):
        marginals = [design.marginals[index] for index, _ in _widest(design, term).pieces]
        widths = [len(design.schema.variables[m.keys[0]].names) or 1 for m in marginals]
        pairs = zip(marginals, widths, strict=True)
        grids.append(_crossed([_spanning_inputs(design, m, np.zeros(w), {}) for m, w in pairs]))
    points = {}
    for key in dict.fromkeys(key for grid in grids for key in grid):
        some = next(grid[key] for grid in grids if key in grid)
        points[key] = np.concatenate(
            [grid.get(key, np.zeros((count(grid), *some.shape[1:]), some.dtype)) for grid in grids]
        )
    return points


def coefficients(posterior: Posterior, smooths: Effect, averages: Averages) -> Functionals:
    """Return the coefficients of the `parametric_parts`, as functionals of f.

    Each is its coefficient in d, plus that in a regression of ``smooths`` on the parametric
    columns. ``smooths`` is the result of `smooths_averaged`, so it lies in their span. Where η has
    no level of its own, as in a Cox model, that holds only up to a constant in each stratum, which
    the regression must keep out of the coefficients.
    """
    design = posterior.design
    parts = parametric_parts(design)
    is_parametric = np.isin(design.column_terms, [part.term for part in parts])
    on_d = np.eye(len(is_parametric))[is_parametric]
    if not smooths.summands:
        return _Linear(on_d).under(posterior)
    points = _coding_points(design, parts)
    S = design.null(points, {part.name for part in parts})[:, is_parametric]
    if design.centres is not None:
        stratum = equal_rows(*(points[k] for k in {ONES, *named_keys(design)} & {*points}))[1]
        S -= np.array([S[stratum == k].mean(axis=0) for k in range(stratum.max() + 1)])[stratum]
    regression = solve_cholesky(cholesky(gram(S)), S.T)
    return _Linear(on_d, smooths, averages, points, regression).under(posterior)
