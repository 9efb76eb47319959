"""The Gaussian fit: choose an engine by cost, and search for θ with it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ssanova import _limits
from ssanova._design.dataset import Dataset
from ssanova._engines.choice import allowed_engine, is_crowded
from ssanova._engines.exact.engine import ExactSetup, exact_sites, refuse_exact
from ssanova._engines.exact.one_kernel import OneKernelProblem
from ssanova._engines.exact.sites import Sites
from ssanova._engines.lowrank.engine import Grower, Grown
from ssanova._engines.posterior import Fit, Setup
from ssanova._linalg import Array
from ssanova._messages import listing, warn
from ssanova._optimize.newton import Iterate
from ssanova._optimize.options import run_search
from ssanova._optimize.search import Search

_ALWAYS_EXACT = 400  # rows, up to which the exact engine is as quick as anything
_EXACT_SURFACE = 2_200  # the same for a lone surface, whose eigenvalues fall slowly
_WARM_START = 700  # rows, from which a low-rank fit pays for itself as the exact engine's start
_WARM_SLACK = 0.2  # features are cheap beside even one exact evaluation that they save
_PILOT_SLACK = 10.0
_CROWDED_SLACK = 0.02  # where features stand in for the exact engine


class Smoother:
    """Gaussian fits at the points of one data set, for any response and weights.

    Parameters
    ----------
    engine : "auto", "exact" or "lowrank".
    sizes : (k,) the ranks that the caller chose, NaN elsewhere.
    """

    def __init__(self, data: Dataset, search: Search, engine: str, sizes: Array) -> None:
        self.data, self.search, self.sizes = data, search, sizes
        published = search.algorithm == "gu-wahba"
        self.engine = allowed_engine(data, engine, published, bool(np.isfinite(sizes).any()))
        if self.engine == "exact" and self._sites is None:
            raise refuse_exact(data, "algorithm='gu-wahba'" if published else "engine='exact'")
        self._crowded = not published and is_crowded(data)
        if self._crowded and self._first_features() <= _limits.FEATURES / 4:
            self.engine, self._sites = "lowrank", None

    @cached_property
    def _sites(self) -> Sites | None:
        return None if self.engine == "lowrank" else exact_sites(self.data)

    @cached_property
    def _grower(self) -> Grower:
        return Grower(self.data, self.sizes, self._crowded)

    @property
    def _is_lone(self) -> bool:
        """Whether there is one smoothing parameter to choose, which one decomposition can do."""
        return np.isnan(self.search.fixed).tolist() == [True] and self.search.method != "ml"

    def _first_features(self) -> int:
        return self._grower.truncation.features(self._grower.first_sizes)

    def _exact_rows(self) -> float:
        """Return the order of the exact engine's matrices; infinite where it cannot be used."""
        return np.inf if self._sites is None else min(len(self._sites), self.data.n)

    def wants_pilot(self, data: Dataset) -> bool:
        return self._sites is None and self._grower.wants_pilot(data)

    def anticipate(self, data: Dataset, pilot: Fit) -> Fit:
        """Size a fit to the sample for all the rows."""
        assert isinstance(pilot, Grown)
        return self._grower.anticipate(data, pilot, _limits.FEATURES)

    def can_sketch(self) -> bool:
        most = min(self._exact_rows() / 2, _limits.FEATURES / 8)
        return self._exact_rows() > _ALWAYS_EXACT and self._first_features() <= most

    def sketch(self, data: Dataset, previous: Fit | None) -> Fit:
        """Fit with no more features and a free scale, which no early misfit can mislead."""
        search = replace(self.search, method="reml", alpha=1.0, scale=None)
        grown = previous if isinstance(previous, Grown) else None
        fit = self._grower.fit(data, search, 0, grown, give_up=True, thorough=False)
        return replace(fit, cramped=np.zeros_like(fit.cramped))

    def enlarged(self, data: Dataset, fit: Fit) -> Fit:
        """Return the fit itself, or posed anew with the features that its θ needs."""
        return self._grower.enlarged(data, fit, _limits.FEATURES) if isinstance(fit, Grown) else fit

    def _low_rank(self, data: Dataset, previous: Grown | None, thorough: bool) -> Grown | None:
        """Fit with no more features than the exact engine is worth; None if it cannot start."""
        grower, rows, warm = self._grower, self._exact_rows(), self.engine == "exact"
        most = int(min(rows * (0.5 if warm else 0.75), _limits.FEATURES))
        features = self._first_features()
        if rows == np.inf:
            remedy = "Pool levels, drop interactions, or lower rank=."
            _limits.require(features, most, "Features in the low-rank engine", remedy)
        elif features > most:
            return None
        if previous is None and self.wants_pilot(data):
            pilot = grower.fit(
                data.sampled(), self.search, most, slack=_PILOT_SLACK, give_up=True, thorough=False
            )
            previous = grower.anticipate(data, pilot, most)
        slack = _WARM_SLACK if warm else _CROWDED_SLACK if self._crowded and data.n < 2000 else 1.0
        return grower.fit(
            data,
            self.search,
            most,
            previous,
            slack=slack,
            give_up=rows < np.inf,
            thorough=thorough,
        )

    def fit(
        self,
        data: Dataset,
        observe: Callable[[Setup, Iterate], None] | None = None,
        previous: Fit | None = None,
        thorough: bool = True,
    ) -> Fit:
        """Fit from scratch, or continue from a fit to similar data."""
        rows, grown = self._exact_rows(), None
        if self._tries_low_rank(rows, previous):
            grown = self._low_rank(
                data, previous if isinstance(previous, Grown) else None, thorough
            )
        if grown and self.engine != "exact" and (rows == np.inf or not grown.cramped.any()):
            if observe:
                for iterate in grown.descent.path:
                    observe(grown.setup, iterate)
            return grown
        assert self._sites is not None
        setup = ExactSetup.of(data, self._sites)
        setup = self._decomposed(setup) if thorough else setup
        return self._exact_fit(setup, grown or previous, observe, thorough)

    def _decomposed(self, setup: ExactSetup) -> ExactSetup:
        """Decompose a lone kernel, so that the whole range of its θ costs next to nothing."""
        if not self._is_lone or len(setup.problem.y) < 2:
            return setup
        return replace(setup, problem=OneKernelProblem(setup.problem))

    def _exact_fit(
        self,
        setup: ExactSetup,
        start: Fit | None,
        observe: Callable[[Setup, Iterate], None] | None = None,
        thorough: bool = True,
    ) -> Fit:
        """Search with the exact engine, with what help an earlier or a low-rank fit can give."""
        starts = [start.solution.theta] if start else []
        if isinstance(start, Grown) and not start.cramped.any():
            setup.problem.surrogate, thorough = start.setup.problem, False
        if isinstance(start, Grown) and (start.suspect or len(start.sizes) == 1):
            starts.append(self.search.start)  # the paper's start finds what the features missed
        observer = partial(observe, setup) if observe else None
        return Fit(setup, run_search(setup.problem, self.search, observer, starts, thorough))

    def refit(self, data: Dataset) -> Fit:
        """Fit another response, with the matrices and decompositions of the first."""
        grown, exact = self._templates
        if grown is not None:
            most = grown.setup.features.width if exact else _limits.FEATURES
            slack, give_up = _WARM_SLACK if exact else 1.0, exact is not None
            grown = self._grower.fit(
                data, self.search, most, grown, slack=slack, give_up=give_up, respond=True
            )
            if exact is None:
                return grown
        assert exact is not None
        return self._exact_fit(exact.responding(data), grown)

    @cached_property
    def _templates(self) -> tuple[Grown | None, ExactSetup | None]:
        """The setups that `refit` reuses. Where there are both, the first starts the second."""
        fit = self.fit(self.data, thorough=False)
        if isinstance(fit, Grown):
            return fit, None
        assert isinstance(fit.setup, ExactSetup)
        if len(fit.solution.theta) == 1:
            return None, self._decomposed(fit.setup)
        warm = self._tries_low_rank(self._exact_rows(), None)
        return self._low_rank(self.data, None, thorough=False) if warm else None, fit.setup

    def _tries_low_rank(self, rows: float, previous: Fit | None) -> bool:
        if previous is not None:
            return isinstance(previous, Grown)
        if self.engine != "exact":
            surface = self._is_lone and any(m.stacked for m in self.data.design.marginals)
            return rows > (_EXACT_SURFACE if surface else _ALWAYS_EXACT)
        search = self.search
        own_start = search.has_start or search.subsample or search.algorithm == "gu-wahba"
        return rows > _WARM_START and not own_start and int(np.isnan(search.fixed).sum()) > 1

    def warn_of_limits(self, fit: Fit) -> None:
        """Warn if the limit on features held the fit back."""
        names = np.array([part.name for part in self.data.design.subspaces], dtype=object)
        if isinstance(fit, Grown) and fit.cramped.any():
            warn(
                f"The low-rank engine reached its memory limit of {_limits.FEATURES:,} features "
                f"before {listing(names[fit.cramped])} had enough, so the fit may be too smooth. "
                "Simplify the model."
            )
