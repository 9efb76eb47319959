"""The public face of a fitted density."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssanova._arguments import generator, probabilities, whole_number
from ssanova._data.rows import Columns, take
from ssanova._data.schema import ONES, ones
from ssanova._data.tables.frames import select
from ssanova._design.by_cells import require_curves
from ssanova._inference.fitted import FittedModel
from ssanova._inference.rates.density import FittedDensity
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, progress_bar


class DensityResults:
    """A fitted density, as returned by `Density.fit` and `ssanova.load`.

    Wherever a method takes ``data``, that is a frame with the columns of the formula or, where only
    one column is needed, just its values. By default it is the rows of the fit. A row with a
    missing value gives NaN.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> result = ssanova.Density("~ s(y)", data).fit()
    >>> heights, median = result.pdf([5, 10]), result.ppf(0.5)
    """

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted, self._density = fitted, FittedDensity(fitted)

    def __repr__(self) -> str:
        formula = self._fitted.design.schema.formula
        return f"<DensityResults: {formula.text}, {self.nobs:,} observations>"

    @property
    def nobs(self) -> int:
        """The number of rows that were used."""
        return self._fitted.nobs

    @property
    def converged(self) -> bool:
        """Whether the search for the smoothing parameters reached a minimum."""
        return self._fitted.estimate.converged

    def _frame(self, data: Any, names: list[str]) -> pd.DataFrame:
        """Return the named columns of the data, which for one column may be just its values."""
        if data is None:
            data = self._fitted.observed("data=None").in_memory("data=None").frame
        elif len(names) == 1 and not (isinstance(data, Mapping) or hasattr(data, "columns")):
            data = {names[0]: data if isinstance(data, pd.Series) else np.ravel(data)}
        return select(data, names)

    def _at(self, data: Any, function: Callable[[Columns], Array], name: str) -> pd.Series:
        """Return a function of the encoded variables at each row, with NaN at incomplete rows."""
        frame = self._frame(data, self._fitted.design.schema.columns())
        columns, complete = self._density.encode(frame)
        values = np.full(len(frame), np.nan)
        with progress_bar():
            values[complete] = function(columns) if complete.any() else ()
        return pd.Series(values, frame.index, name=name)

    def logpdf(self, data: Any = None) -> pd.Series:
        """Return the logarithm of the density at each row, by default at those of the fit.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y)", data).fit()
        >>> log_likelihood = result.logpdf().sum()
        """
        return self._at(data, self._density.log_density, "logpdf")

    def pdf(self, data: Any = None) -> pd.Series:
        """Return the density at each row. It is zero outside the domain.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y) * s(x3)", data, given="x3").fit()
        >>> heights = result.pdf({"y": [5, 10], "x3": [0.5, 0.5]})
        """
        return np.exp(self.logpdf(data)).rename("pdf")

    def cdf(self, data: Any = None) -> pd.Series:
        """Return the probability that no modelled variable exceeds its value in each row.

        An infinite value sets no limit on its variable, and so gives the distribution of the
        others.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y)", data).fit()
        >>> result.cdf([float("-inf"), result.ppf(0.25)]).round(6).tolist()
        [0.0, 0.25]
        """
        return self._at(data, self._density.distribution, "cdf")

    def _given(self, data: Any) -> tuple[pd.DataFrame, Columns, Array]:
        """Return the given variables' frame, its complete rows encoded, and a mask of those."""
        if keys := self._density.given:
            schema = self._fitted.design.schema
            frame = self._frame(data, schema.columns(keys))
            columns, complete = schema.encode(frame, keys)
            require_curves(self._fitted.design, columns, self._fitted.design.everything)
            return frame, columns, complete
        if data is not None:
            raise SSANOVAError("This density has no given variables, so leave out data.")
        return pd.DataFrame(index=[0]), {ONES: ones(1)}, np.ones(1, dtype=bool)

    def ppf(self, q: Any, data: Any = None) -> Any:
        """Return quantiles of the one modelled variable. Their curves never cross.

        Parameters
        ----------
        q : float or sequence of floats
            Probabilities, from 0 to 1.
        data : DataFrame, optional
            The values of the given variables, by default those of the fit.

        Returns
        -------
        DataFrame, Series or scalar
            A row for each row of the data, and a column for each probability. A single
            probability drops the columns, and a density without given variables drops the rows.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y) * s(x3)", data, given="x3").fit()
        >>> result.ppf([0.1, 0.5, 0.9], {"x3": [0.2, 0.8]}).shape
        (2, 3)
        """
        chances = probabilities("q", q)
        frame, given, complete = self._given(data)
        values = np.full((len(frame), len(chances)), np.nan)
        if complete.any():
            with progress_bar():
                values[complete] = self._density.quantiles(given, chances)
        key = next(iter(self._density.edges | self._density.levels))
        variable = self._fitted.design.schema.variables[key]
        table = pd.DataFrame(
            {i: pd.Series(variable.decode(column)) for i, column in enumerate(values.T)}
        )
        table = table.set_axis(frame.index).set_axis(chances, axis=1)
        return table.iloc[np.s_[:] if self._density.given else 0, np.s_[:] if np.ndim(q) else 0]

    def sample(self, size: int = 1, data: Any = None, *, seed: Any = None) -> pd.DataFrame:
        """Return random draws: ``size`` of them, or as many at each row of the given variables.

        Parameters
        ----------
        size : int
            The number of draws.
        data : DataFrame, optional
            The values of the given variables, by default those of the fit.
        seed : int or numpy.random.Generator, optional
            Anything that `numpy.random.default_rng` takes.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y)", data).fit()
        >>> result.sample(100, seed=0).shape
        (100, 1)
        """
        size, (frame, given, complete) = whole_number("size", size, 1), self._given(data)
        if not (len(frame) and complete.all()):
            raise SSANOVAError("sample() needs a value of every given variable in every row.")
        rows = np.repeat(np.arange(len(frame)), size)
        variables = self._fitted.design.schema.variables
        with progress_bar():
            found = self._density.draws(take(given, rows), generator(seed))
        drawn = {
            variables[k].columns[0]: pd.Series(variables[k].decode(x)).array
            for k, x in found.items()
        }
        return frame.iloc[rows].assign(**drawn) if self._density.given else pd.DataFrame(drawn)

    def anova(self) -> pd.DataFrame:
        """Test each term. The test of an interaction is one of independence, given the rest.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y) * s(x3)", data).fit()
        >>> of_independence = result.anova().pvalue["s(y, x3)"]
        """
        return self._fitted.tests.copy()

    def summary(self, alpha: float = 0.05) -> Any:
        """Return the summary: print it, or call its ``as_text``, ``as_html`` or ``as_latex``.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y)", data).fit()
        >>> text = result.summary().as_text()
        """
        from ssanova._results.summary_content import summarise

        return summarise(self._fitted, alpha)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the density as curves or contours, or a conditional one as quantile curves.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel. By default they are those of a new figure.

        Returns
        -------
        ndarray of Axes
            One for each panel.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y)", data).fit()
        >>> (ax,) = result.plot()
        """
        from ssanova._plots.density import draw_density

        return np.array(draw_density(self._density, ax))

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the density to a file that `ssanova.load` opens.

        Parameters
        ----------
        path : str or path
            The file to create or replace.
        rows : bool
            Keep the observations, which ``data=None`` needs and which plots show.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.Density("~ s(y)", data).fit()
        >>> result.save("density.ssanova")
        >>> ssanova.load("density.ssanova").nobs
        400
        """
        from ssanova._storage import models

        models.write(path, self._fitted, rows)
