"""The methods of the results that draw. They import matplotlib on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ssanova._data.profiles import held_values
from ssanova._inference.targets import Terms
from ssanova._messages import progress_bar
from ssanova._optimize.options import positive, whole_number
from ssanova._results.predicting import Predicting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plotting(Predicting):
    """The plots of `SSANOVAResults`."""

    def plot(
        self,
        terms: Terms = None,
        *,
        residuals: bool = False,
        rug: bool = True,
        mask: float | None = 0.1,
        alpha: float = 0.05,
        simultaneous: bool = False,
        sharey: bool = False,
        ax: Any = None,
    ) -> Any:
        """Plot each term on the scale of the link, as `components` gives it.

        One numeric input gives a curve with its band, two give filled contours, and a factor gives
        points with intervals or a curve for each level. Further inputs are shown in slices.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all but the intercept and offsets.
        residuals : bool
            Add partial residuals to curves and points: the term plus the working residual.
        rug : bool
            Mark where the data lie.
        mask : float or None
            Leave a surface blank where no data lie within this share of the plot's size.
        alpha, simultaneous
            The intervals, as in `Prediction.summary_frame`. Each curve has its own.
        sharey : bool
            Put all curves and points on one vertical scale, to compare the terms' sizes.
        ax : Axes or sequence of Axes, optional
            One for each panel. By default they are those of a new figure.

        Returns
        -------
        ndarray of Axes
            One for each panel. If ``terms`` is a string or ``ax`` is one Axes, and there is a
            single panel, that Axes itself.
        """
        from ssanova._plots.marks import Band
        from ssanova._plots.sample import sample_of
        from ssanova._plots.terms import TermPlot

        mask = None if mask is None else positive("mask", mask)
        sample = sample_of(self, "residuals=True" if residuals else None)
        plot = TermPlot(self, sample, Band(alpha, simultaneous), residuals, rug, mask)
        with progress_bar():
            axes = plot.draw(terms, sharey, ax)
        alone = len(axes) == 1 and (isinstance(terms, str) or ax is axes[0])
        return axes[0] if alone else np.array(axes)

    def plot_curves(
        self,
        x: str,
        by: str | None = None,
        levels: Any = None,
        *,
        at: Any = None,
        exclude: Terms = None,
        which: str = "mean",
        observations: bool = False,
        alpha: float = 0.05,
        simultaneous: bool = False,
        n: int = 200,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the whole fit along a column, with a curve and a band for each group.

        Random effects are left out, unless ``x``, ``by`` or ``at`` names their groups.

        Parameters
        ----------
        x, by : str
            The column across the plot, and the one that tells the curves apart.
        levels : sequence, optional
            The values of ``by`` to draw: by default its levels, or three values in its range.
        at : mapping or one row of the data, optional
            A value for other columns. Any column left is held as in `grid`.
        exclude, which
            As in `predict`.
        observations : bool
            Add the observed responses.
        alpha, simultaneous
            The intervals, as in `Prediction.summary_frame`. Each curve has its own.
        n : int
            The number of points along each curve.
        ax : Axes, optional
            By default, that of a new figure.
        """
        from ssanova._plots.groups import GroupPlot
        from ssanova._plots.marks import Band

        band, n = Band(alpha, simultaneous), whole_number("n", n, 2)
        plot = GroupPlot(
            self, x, by, held_values(at, self._profiles, [x, by]), exclude, which, band, n
        )
        return plot.curves(levels, observations, ax)

    def plot_difference(
        self,
        x: str,
        by: str,
        levels: Any = None,
        *,
        at: Any = None,
        exclude: Terms = None,
        which: str = "mean",
        alpha: float = 0.05,
        simultaneous: bool = True,
        n: int = 200,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the difference between two groups' curves, and shade where its band excludes zero.

        ``levels=(a, b)`` gives the curve at ``by=a`` less that at ``by=b``. For a column of two
        values the default is the second less the first. The other parameters are those of
        `plot_curves`, but the band is simultaneous by default.
        """
        from ssanova._plots.groups import GroupPlot
        from ssanova._plots.marks import Band

        band, n = Band(alpha, simultaneous), whole_number("n", n, 2)
        return GroupPlot(
            self, x, by, held_values(at, self._profiles, [x, by]), exclude, which, band, n
        ).difference(levels, ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Plot the residuals against the fit, their normal quantiles and histogram, and y by fit.

        They are deviance residuals, weighted and scaled so that their variance should be near one.
        ``ax`` takes four Axes, and an array of the four is returned.
        """
        from ssanova._plots.residuals import draw_residuals

        return np.array(draw_residuals(self, ax))

    def plot_score(self, term: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the criterion against λ, for three decades on each side of the fit.

        Parameters
        ----------
        term : str, optional
            The term or subspace whose λ_i move, with the others held. By default all move by the
            same factor.
        ax : Axes, optional
            By default, that of a new figure.
        """
        from ssanova._plots.score import draw_score

        with progress_bar():
            return draw_score(self, term, ax)
