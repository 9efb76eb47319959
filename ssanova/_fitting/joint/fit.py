"""The course of a fit with several predictors, and its record.

The `Plan` of any other fit judges the ranks and searches widely for θ, on each predictor's working
rows in turn. Newton's steps for all the predictors go on from there. The first predictor's curves
are fitted before the others', or a spread could take up their signal.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ssanova import _limits
from ssanova._data.rows import SAMPLING
from ssanova._design.dataset import Dataset
from ssanova._design.given_df import given_edf
from ssanova._engines.lowrank.engine import LowRankEngine
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.joint.model import JointModel
from ssanova._engines.lowrank.joint.passes import JointFeatures, working_rows
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.joint.newton import Newton, State
from ssanova._fitting.steering.attempt import Fit
from ssanova._fitting.steering.plan import Plan
from ssanova._fitting.steering.ranks import RankRule
from ssanova._fitting.steering.route import REHEARSED_ROWS, Route
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import JointLikelihood, Predicted, Profile
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._linalg import Array, least_squares, solve_lower
from ssanova._messages import SSANOVAError
from ssanova._objectives.information import Information
from ssanova._optimize.options import not_converged
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_LOG = logging.getLogger("ssanova")

_GAUSSIAN = Independent(as_family("gaussian"))
_WILD = 0.2  # the deviance for each row beyond the sample's, which is ten times that of chance
_RETREATS = 20  # halvings of the way from the start values, to coefficients that are possible
_ROUGH = 0.1  # the tolerance of a fit that only starts another, as a deviance


@dataclass(frozen=True)
class Joint:
    """What ties the predictors of a fit together.

    Attributes
    ----------
    root : P such that P'P is the covariance of all their coefficients, end to end.
    cases : the number of responses, with each row as often as its weight may repeat it.
    notes : what to say of any parameters that are at their limits.
    process, information : any latent process in the first predictor, and the curvature of the
        criterion in that predictor's θ and in the parameters of the process.
    """

    distribution: Distribution
    root: Array
    cases: float
    notes: tuple[str, ...] = ()
    process: Latent | None = None
    information: Information | None = None


class JointEstimate(NamedTuple):
    """The estimate and the settings of each predictor, and what ties them together."""

    predictors: list[tuple[Estimate, Settings]]
    joint: Joint


def _level(data: Dataset, features: FeatureMap, level: float) -> Array:
    """Return the coefficients that bring a predictor nearest to a constant."""
    points, R = data.summary.points, features.null_triangle
    S = solve_lower(R.T, data.design.null(points).T).T
    d = least_squares(S, level - data.design.offset(points))
    return np.pad(d, (0, features.width - len(d)))


def _sample_of(data: Dataset) -> Dataset:
    """Return the sample, in which the repeats of a row count as cases and not as its weight."""
    rows = data.summary.sample
    return replace(
        data, source=replace(rows, columns=rows.columns | {SAMPLING: data.summary.counts})
    )


class JointPlan:
    """Steers the fit of one distribution. The data sets are the same rows with each design."""

    def __init__(
        self, likelihood: JointLikelihood, sets: Sequence[Dataset], first: Settings
    ) -> None:
        self._likelihood, self._sets = likelihood, [replace(d, source=sets[0].source) for d in sets]
        self._settings = [first, *(self._of_other(k, first) for k in range(1, len(sets)))]
        self._routes: list[Route] = []
        self._warnings: dict[int, tuple[str, ...]] = {}

    def _of_other(self, k: int, first: Settings) -> Settings:
        unknown = np.full(len(self._sets[k].design.subspaces), np.nan)
        likelihood = Profile(Predicted.of(self._likelihood.distribution, k))
        search = replace(first.search, fixed=unknown, start=unknown)
        return Settings(likelihood, search, first.engine, unknown).as_found(self._sets[k].design)

    @staticmethod
    def _route(data: Dataset, settings: Settings) -> Route:
        automatic = np.isnan(settings.ranks)
        engine = LowRankEngine.of(data, settings.ranks, False, (), False).sparing(automatic)
        return Route(data, RankRule(data, engine, automatic), engine.ranks)

    def _joined(self, name: str) -> Array:
        return np.concatenate([getattr(settings.search, name) for settings in self._settings])

    def _newton(self, data: Dataset, held: Array | bool = False, is_rough: bool = False) -> Newton:
        """Return the steps on some rows, with θ_i = 0 in any subspaces that are ``held``."""
        search, fixed = self._settings[0].search, np.where(held, 0.0, self._joined("fixed"))
        search = replace(search, fixed=fixed, start=self._joined("start"))
        designs = [each.design for each in self._sets]
        starts = np.cumsum([0, *(len(design.subspaces) for design in designs)]).tolist()
        wanted = {
            start + i: edf
            for start, design in zip(starts, designs, strict=False)
            for i, edf in given_edf(design).items()
            if not np.broadcast_to(held, len(fixed))[start + i]
        }
        return Newton(data, self._likelihood, search, wanted, _ROUGH * is_rough)

    def _state(
        self,
        newton: Newton,
        maps: Iterable[FeatureMap],
        coefficients: Array | None,
        theta: Array,
        before: State | None = None,
    ) -> State:
        """Pose the model at some coefficients or, if they are impossible, nearer to the start."""
        features = JointFeatures(tuple(maps))
        start = np.concatenate([*map(_level, self._sets, features.maps, self._likelihood.start)])
        way = 0.0 if coefficients is None else coefficients - start
        for share in 0.5 ** np.arange(_RETREATS):
            if model := newton.posed(features, start + share * way):
                return State(model, theta, path=before.path if before else ())
        raise SSANOVAError(
            f"No fit of the {self._likelihood.distribution.name} family could be found in double "
            "precision. Look for responses, weights or offsets that are far from the rest."
        )

    def _require_room(self, widths: Iterable[int]) -> None:
        remedy = "Pool levels, drop interactions, or simplify varying=."
        _limits.require(
            sum(widths), _limits.JOINT_FEATURES, "Features of all the predictors", remedy
        )

    def _first_state(self, newton: Newton) -> State:
        self._routes = [*map(self._route, self._sets, self._settings)]
        engines = [cast(RankRule, route.rule).engine for route in self._routes]
        self._require_room(
            e.size[0] + data.n_fixed for e, data in zip(engines, self._sets, strict=True)
        )
        maps = [engine.truncation.feature_map(engine.ranks) for engine in engines]
        fixed = self._joined("fixed")
        theta = np.where(np.isnan(fixed), np.nan_to_num(self._joined("start")), fixed)
        return self._state(newton, maps, None, theta)

    def _working(self, data: Dataset, model: JointModel, k: int) -> Dataset:
        """Return the working rows of one predictor."""
        given = self._likelihood, model.features, model.coefficients, k
        return replace(self._sets[k], source=data.source).map(partial(working_rows, *given))

    def _planned(self, k: int, data: Dataset, likelihood: Likelihood) -> Fit:
        """Fit one predictor by the plan of any other fit."""
        search, name = self._settings[k].search, self._likelihood.distribution.predictors[k].name
        search = Search("reml", search.fixed, search.start, scale=1.0, tol=_ROUGH)
        plan = Plan(replace(self._routes[k], data=data), likelihood, search)
        fit = plan.run(f"the predictor {name!r} is fitted alone")
        self._warnings[k] = tuple(f"Of {name!r}: " * bool(k) + text for text in fit.warnings)
        self._routes[k] = self._routes[k].from_ranks(fit.attempt.ranks)
        return fit

    def _alone(self, newton: Newton, state: State, k: int) -> Fit | None:
        """Fit one predictor to its working rows, if it has anything to choose."""
        if not len(state.model.features.maps[k].ranks):
            return None
        return self._planned(k, self._working(newton.data, state.model, k), _GAUSSIAN)

    def _swept(self, newton: Newton, state: State, among: Iterable[int], is_start: bool) -> State:
        """Take up the fits of some predictors alone: all for a start, and else any that grew."""
        model, features, theta = state.model, state.model.features, state.theta.copy()
        maps, blocks = [*features.maps], [model.coefficients[span] for span in features.spans]
        for k in among:
            if not (fit := self._alone(newton, state, k)):
                continue
            found = cast(LowRankPosterior, fit.posed.model.posterior(fit.best.solution))
            if is_start or found.features.width > maps[k].width:
                maps[k], blocks[k] = found.features, found.coefficients
                theta[features.owners == k] = found.theta
        if not is_start and sum(map(len, blocks)) == len(model.coefficients):
            return state
        self._require_room(map(len, blocks))
        return self._state(newton, maps, np.concatenate(blocks), theta, state)

    def _settled(self, newton: Newton, state: State, reason: str, moving: int = 0) -> State:
        ranks = state.model.features.ranks.tolist()
        _LOG.info("Joint steps at the ranks %s, because %s.", ranks, reason)
        return newton.settle(state, moving or len(self._sets))

    def _begun(self, data: Dataset) -> State:
        """Return the fit in which only the first predictor bends, and no shape has moved.

        Far from the mode a skew can take up the misfit, and stay at a poor maximum.
        """
        state = self._first_state(self._newton(data))
        newton = self._newton(data, state.model.features.owners > 0, is_rough=True)
        # The location and the dispersion move. Zero stands for all, where there are no such two.
        moving = 2 * self._likelihood.distribution.has_dispersion
        start = self._swept(newton, state, [0], is_start=True)
        return self._settled(newton, start, "the fit begins", moving)

    def _rehearsed(self, data: Dataset) -> State | None:
        """Return a fit to the sample, unless it is wild at some level or value outside that."""
        newton = self._newton(_sample_of(data), is_rough=True)
        start = self._swept(newton, self._begun(newton.data), range(len(self._sets)), True)
        state = self._settled(newton, start, "the sample is to give a start")
        found = state.model
        if not (model := self._newton(data).posed(found.features, found.coefficients)):
            return None
        excess = model.deviance / data.n - found.deviance / data.summary.counts.sum()
        return replace(state, model=model) if excess < _WILD else None

    def run(self) -> State:
        """Fit the first predictor's curves and then all, on any sample and then on all the rows."""
        data, every, reason = self._sets[0], range(len(self._sets)), "every predictor has a start"
        rehearsed = self._rehearsed(data) if data.n > REHEARSED_ROWS else None
        state = rehearsed or self._begun(data)
        start = self._swept(newton := self._newton(data), state, every, is_start=True)
        while start is not state:
            start = state = self._settled(newton, start, reason)
            if state.converged and not rehearsed:  # whose ranks were judged near the mode already
                start = self._swept(newton, state, every, is_start=False)
                reason = "the features have grown"
        return state

    def _estimate(self, state: State, steadied: JointModel, k: int) -> Estimate:
        settings, subspaces = self._settings[k], state.model.features.owners == k
        posterior, data = state.model.profile(k, state.theta, steadied), self._sets[k]
        problem = posterior.model(settings.likelihood.quadratic(data)).problem
        at = SmoothingObjective(problem, settings.search)(posterior.theta)
        edf = state.model.problem.factor(state.theta).evaluate("reml").edf[subspaces]
        scores, thetas = map(np.array, zip(*state.path, strict=True))
        told = [text for texts in self._warnings.values() for text in texts]
        told += [not_converged(None)] * (not state.converged)
        return Estimate(
            posterior, settings.likelihood, data.n, 1.0, edf, data.n_fixed + float(edf.sum()),
            scores, thetas[:, subspaces], state.converged,
            Information.of(at.loss, at.evaluation, settings.search.free(problem)),
            warnings=() if k else tuple(told),
        )  # fmt: skip

    def _steadied(self, model: JointModel) -> JointModel:
        return model.steadied(self._sets[0], self._likelihood)

    def estimate(self) -> JointEstimate:
        """Fit the data."""
        return self._recorded(self.run())

    def _recorded(self, state: State) -> JointEstimate:
        steadied = state.model
        if len(state.theta):
            steadied = self._steadied(state.model)
            state = replace(state, model=state.model.for_errors())
        estimates = [self._estimate(state, steadied, k) for k in range(len(self._sets))]
        found = [(e, each.with_df_of(e)) for e, each in zip(estimates, self._settings, strict=True)]
        distribution, extent = self._likelihood.distribution, self._sets[0].summary.extent
        cases = extent.weight if distribution.weight_is_cases else extent.n
        return JointEstimate(found, Joint(distribution, state.model.root(state.theta), cases))
