"""A fitted density: its normalising constant, distribution function, quantiles and draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from ssanova._data.rows import Columns, count, equal_rows, take
from ssanova._data.schema import ONES, ones
from ssanova._design.by_cells import require_curves
from ssanova._design.rates.cells import crossed, spline_of
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions.functionals import linear_values
from ssanova._likelihoods.families.rates import Intensity
from ssanova._linalg import Array, slices
from ssanova._messages import SSANOVAError, advance
from ssanova._spaces.warp import Warp

_GAUSS_POINTS = 3  # along each cell, which integrate a fit to about eight digits
# A table of probabilities cuts each side of a cell into so many parts, by the number of dimensions.
_PARTS = {0: 1, 1: 8, 2: 4, 3: 3}
_CHUNK_POINTS = 2**19


@dataclass(frozen=True, eq=False)
class FittedDensity:
    """The density exp η / ∫ exp η, at each value of any given variables.

    The integral is over the modelled variables, which are those that are not given. Points are
    passed as encoded columns.
    """

    fitted: FittedModel

    @property
    def edges(self) -> dict[str, Array]:
        """The edges of the fit's cells along each numeric variable that is modelled."""
        return dict(cast(Intensity, self.fitted.estimate.family).edges)

    @property
    def levels(self) -> dict[str, Array]:
        """The codes of each factor that is modelled."""
        variables = self.fitted.design.schema.variables
        factors = cast(Intensity, self.fitted.estimate.family).factors
        return {key: np.arange(len(variables[key].levels)) for key in factors}

    @property
    def given(self) -> list[str]:
        """The keys of the variables that the density is conditional on."""
        return [k for k in self.fitted.design.schema.variables if k not in self.edges | self.levels]

    @cached_property
    def fine_edges(self) -> dict[str, Array]:
        """The edges of the smaller cells whose probabilities `table` gives."""
        parts = _PARTS[len(self.edges)]
        return {
            key: np.interp(
                np.arange((len(ends) - 1) * parts + 1) / parts, np.arange(len(ends)), ends
            )
            for key, ends in self.edges.items()
        }

    def _eta(self, columns: Columns) -> Array:
        """Return the log density of the caller's variables, up to a constant."""
        stored = cast(Intensity, self.fitted.estimate.family).warps
        warps = {fields[0]: Warp(*fields[1:]) for fields in stored}
        warped = columns | {key: warp(columns[key]) for key, warp in warps.items()}
        eta = linear_values(self.fitted.estimate, warped, self.fitted.design.everything)
        return eta + sum(warps[key].log_slope(columns[key]) for key in self.edges if key in warps)

    def _distinct(self, columns: Columns) -> tuple[Columns, Array]:
        """Return the distinct values of the given variables, and which each point has."""
        given = {key: columns[key] for key in [ONES, *self.given]}
        first, which = equal_rows(*given.values())
        return take(given, first), which

    def _log_masses(
        self, given: Columns, edges: Columns, points: int
    ) -> Iterator[tuple[slice, Array]]:
        """Yield some of the given points, with η plus the log weight of each Gauss node."""
        nodes, weights = np.polynomial.legendre.leggauss(points)
        halves = {key: np.diff(ends)[:, None] / 2 for key, ends in edges.items()}
        axes = {k: (edges[k][:-1, None] + h * (nodes + 1)).ravel() for k, h in halves.items()}
        logs = [np.log(h * weights).ravel() for h in halves.values()]
        logs += [np.zeros(len(codes)) for codes in self.levels.values()]
        volumes = reduce(np.add.outer, logs)
        for some in slices(count(given), max(_CHUNK_POINTS // volumes.size, 1)):
            advance("integrals")
            grid = crossed(take(given, some), some.stop - some.start, axes | self.levels)
            yield some, self._eta(grid).reshape(-1, *volumes.shape) + volumes

    def _log_integrals(self, given: Columns) -> Array:
        """Return log ∫ exp η at each of the given points, by Gauss's rule in each cell."""
        masses = self._log_masses(given, self.edges, _GAUSS_POINTS)
        return np.concatenate(
            [logsumexp(block.reshape(len(block), -1), axis=1) for _, block in masses]
        )

    @cached_property
    def _log_integral(self) -> Array:
        """log ∫ exp η, for a density without given variables."""
        return self._log_integrals({ONES: ones(1)})

    def _tables(self, columns: Columns) -> Iterator[tuple[Array, Array]]:
        """Yield the points that share each value of the given variables, and its `table`."""
        given, which = self._distinct(columns)
        groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        for some, logs in self._log_masses(given, self.fine_edges, 1):
            yield from zip(groups[some], map(softmax, logs), strict=True)

    def table(self, given: Columns) -> Array:
        """Return the probability of each fine cell and level, at one given point."""
        return next(self._tables(given))[1]

    def encode(self, frame: pd.DataFrame) -> tuple[Columns, Array]:
        """Return the encoding of a frame's complete rows, and a mask of those rows.

        A modelled number may be infinite here, as it is then merely outside the domain.
        """
        schema, infinite = self.fitted.design.schema, {}
        for key in self.edges:
            (name,) = schema.variables[key].columns
            if pd.api.types.is_float_dtype(frame[name]):
                x = frame[name].to_numpy(dtype=float, na_value=np.nan)
                if np.isinf(x).any():
                    infinite[key] = x
                    frame = frame.assign(**{name: np.where(np.isinf(x), 0.0, x)})
        columns, complete = schema.encode(frame, schema.variables)
        require_curves(self.fitted.design, columns, self.fitted.design.everything)
        return columns | {key: x[complete] for key, x in infinite.items()}, complete

    def folded(self, columns: Columns) -> Columns:
        """Return the modelled numbers, with any that are periodic within their first period."""
        found = {key: columns[key] for key in self.edges}
        for key, x in found.items():
            if (spline := spline_of(self.fitted.design, key)) and spline.periodic:
                found[key] = np.mod(x, spline.upper, out=x.copy(), where=np.isfinite(x))
        return found

    def log_density(self, columns: Columns) -> Array:
        """Return η less the log of its integral at each point, or -∞ outside the domain."""
        inside = np.ones(count(columns), dtype=bool)
        for key, x in self.folded(columns).items():
            inside &= (self.edges[key][0] <= x) & (x <= self.edges[key][-1])
        given, which = self._distinct(columns)
        integrals = self._log_integrals(given) if self.given else self._log_integral
        finite = {key: np.where(inside, columns[key], ends[0]) for key, ends in self.edges.items()}
        return np.where(inside, self._eta(columns | finite) - integrals[which], -np.inf)

    def _require_numbers(self, asked: str, only_one: bool) -> None:
        if self.levels or (only_one and len(self.edges) > 1):
            kind = "one numeric variable" if only_one else "numeric variables, without a factor"
            raise SSANOVAError(f"{asked} needs a density of {kind}. Name the others in given=.")

    def distribution(self, columns: Columns) -> Array:
        """Return the probability that no modelled variable is above its value at each point."""
        from scipy.interpolate import RegularGridInterpolator

        self._require_numbers("cdf()", only_one=False)
        grid, found = [*self.fine_edges.values()], np.empty(count(columns))
        ends, folded = [], self.folded(columns)
        for key, limits in self.edges.items():  # a period's end is not folded to its start
            x = np.where(columns[key] == limits[-1], limits[-1], folded[key])
            ends.append(np.clip(x, limits[0], limits[-1]))
        for points, table in self._tables(columns):
            below = reduce(np.cumsum, range(table.ndim), np.pad(table, (1, 0)))
            at = np.column_stack([axis[points] for axis in ends])
            if table.ndim == 1:  # for which numpy is far quicker to start
                found[points] = np.interp(at[:, 0], grid[0], below)
            else:
                found[points] = RegularGridInterpolator(grid, below)(at)
        return np.minimum(found, 1.0)

    def quantiles(self, given: Columns, q: Array) -> Array:
        """Return the (points, q) quantiles of the one modelled variable.

        They invert the distribution function, which is taken as linear within each fine cell.
        """
        self._require_numbers("ppf()", only_one=True)
        (grid,), found = self.fine_edges.values(), np.empty((count(given), len(q)))
        for points, table in self._tables(given):
            found[points] = np.interp(q, np.append(0, np.cumsum(table)), grid)
        return np.where(q == 0, grid[0], np.where(q == 1, grid[-1], found))

    def draws(self, given: Columns, rng: np.random.Generator) -> Columns:
        """Return one draw of the modelled variables at each given point.

        A fine cell is drawn by its probability, and then a point uniformly within it.
        """
        shape = [len(ends) - 1 for ends in self.fine_edges.values()]
        shape += map(len, self.levels.values())
        cells = np.empty(count(given), dtype=int)
        for points, table in self._tables(given):
            cells[points] = rng.choice(prod(shape), len(points), p=table.ravel())
        found: Columns = dict(
            zip(self.edges | self.levels, np.unravel_index(cells, shape), strict=True)
        )
        for key, ends in self.fine_edges.items():
            found[key] = rng.uniform(ends[found[key]], ends[found[key] + 1])
        return found
