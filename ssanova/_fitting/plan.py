"""The one loop of every fit, and all the rules that steer it.

`Plan.run` makes an attempt, and then asks each rule in turn whether another is needed. The first
rule that answers gives the next attempt, with its reason, which goes to the logger ``ssanova``.
"""

import logging
from dataclasses import replace
from typing import cast

import numpy as np

from ssanova import _limits
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting import separation
from ssanova._fitting.attempt import Attempt, Fit, Reporter, Stage, carry_out
from ssanova._fitting.evidence import Evidence
from ssanova._fitting.mode import IRLSState, NoModeError, SeparatedError
from ssanova._fitting.nuisance import Nuisance
from ssanova._fitting.route import Route
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing
from ssanova._optimize.problem import is_rounding
from ssanova._optimize.search import Search

_LOG = logging.getLogger("ssanova")

_SAMPLE_SLACK = 10.0  # a fit to the sample only has to show how fast the leverage falls
_LEAST_GROWTH = 0.15  # of the features, in a rehearsal or at a limit; less is not worth a fit

_FEATURES_PER_CELL = 1.5  # of a scan's peak, which gives a wave from three to six for each cycle
_REPAID = 4.0  # a fall in the criterion that shows another minimum, and not just more features
_NOISELESS = 1e-6  # a share of the misfit, below which residuals are only error of approximation

# GCV and UBRE cannot judge a family's own parameters, which the likelihood then sets in turns.
_TURNS, _TURN_TOLERANCE = 20, 2e-3


class Plan:
    """Steers the fit of one likelihood along one route.

    ``report`` is told the steps of the last search: as they are taken if no other can follow, and
    otherwise when it has ended.
    """

    def __init__(
        self, route: Route, likelihood: Likelihood, search: Search, report: Reporter | None = None
    ) -> None:
        self._route, self._likelihood, self._search = route, likelihood, search
        self._report = report
        self._has_scanned, self._turns = False, 0
        self._unfollowed: dict[int, int] = {}
        self._models: dict[bool, tuple[Array | None, WorkingModel]] = {}

    def run(self, reason: str) -> Fit:
        """Make attempts until no rule asks for another, and return the last fit."""
        rules = (
            self._more_features,
            self._all_rows,
            self._true_criterion,
            self._prior,
            self._revised_family,
            self._finer_detail,
            self._restarts,
            self._exact_finish,
        )
        fit: Fit | None = None
        attempt: Attempt | None = self._first(reason, self._likelihood)
        while attempt:
            _LOG.info("%s %s, because %s.", attempt.stage.value, _engine(attempt), attempt.reason)
            try:
                fit = carry_out(attempt, self._report if _is_last(attempt) else None)
            except SeparatedError as error:
                attempt = _with_prior(attempt, error.state)
                continue
            except np.linalg.LinAlgError as error:
                fit = _despite(error, attempt)
                break
            self._models[attempt.ranks is None] = attempt.ranks, fit.posed.model
            attempt = next(filter(None, (rule(fit) for rule in rules)), None)
        assert fit is not None
        if not _is_last(fit.attempt):
            replay(fit, self._report)
        return replace(fit, warnings=self._warnings(fit))

    def reusing(self) -> Route:
        """Return the route for other responses, with the matrices that this plan ended on."""
        ranks = self._models[False][0] if False in self._models else None
        return replace(self._route.from_ranks(ranks), templates=tuple(self._models.values()))

    def _first(self, reason: str, likelihood: Likelihood) -> Attempt:
        route = self._route
        stage = Stage.REHEARSAL if route.rehearses else _first_stage(likelihood)
        return Attempt(reason, stage, route, route.ranks, likelihood, self._search)

    # The rules, in the order in which they are asked

    def _more_features(self, fit: Fit) -> Attempt | None:
        """Grow the subspaces whose last features are still in use."""
        attempt, wanted = fit.attempt, self._wanted(fit)
        if wanted is None:
            return None
        stage = Stage.SEARCH if attempt.stage is Stage.RESTARTS else attempt.stage
        reason = f"the last features of {_names(fit, wanted > attempt.ranks)} are in use"
        return self._grown(fit, fit.then(reason, stage=stage), wanted)

    def _all_rows(self, fit: Fit) -> Attempt | None:
        """Leave the sample, with its θ and η, and with the ranks that it leads one to expect.

        At a million rows that saves one pass in two, or for a family three in seven.
        """
        route, ranks = fit.attempt.route, fit.attempt.ranks
        if fit.attempt.stage is not Stage.REHEARSAL:
            return None
        assert route.rule is not None and ranks is not None
        wanted = route.rule.extrapolated(ranks, _edge(fit) * Evidence(fit).robust_theta())
        attempt = fit.then("the sample has given its start", stage=_first_stage(self._likelihood))
        return self._grown(fit, attempt, wanted) or attempt

    def _true_criterion(self, fit: Fit) -> Attempt | None:
        """Go on from a family's approach to the criterion that was asked for."""
        if fit.attempt.stage is not Stage.APPROACH:
            return None
        return self._exact_finish(fit) or fit.then("the approach has settled", stage=Stage.SEARCH)

    def _prior(self, fit: Fit) -> Attempt | None:
        """Begin again with a prior if a curve separates the classes, for then θ has no bound."""
        state = fit.posed.irls
        if state and not state.likelihood.is_anchored and separation.classifies_perfectly(state):
            self._has_scanned = False
            likelihood = separation.anchored(self._route.data, self._likelihood)
            return self._first("a curve separates the classes", likelihood)
        return None

    def _revised_family(self, fit: Fit) -> Attempt | None:
        """Set a family's parameters by their likelihood, if the criterion could not judge them."""
        state = fit.posed.irls
        if state is None or self._search.is_likelihood or not state.likelihood.parameters:
            return None
        before = Nuisance(state.likelihood, state.likelihood.family.scale or 1.0, True, False)
        after = before.given_mean(state, fit.best.evaluation)
        if np.abs(after.values - before.values).max() <= _TURN_TOLERANCE:
            return None
        self._turns += 1
        if self._turns >= _TURNS:
            _mark_stalled(fit)
            return None
        reason = "the family's parameters have moved"
        return fit.then(reason, stage=Stage.SEARCH, likelihood=after.likelihood)

    def _finer_detail(self, fit: Fit) -> Attempt | None:
        """Try the features that the residuals ask for, and keep them if the criterion falls.

        Fine signal makes a second minimum, which no descent from a smooth fit can reach. Without
        this rule, a wave of more than about ten cycles comes out as a line.
        """
        route, ranks, model = fit.attempt.route, fit.attempt.ranks, fit.posed.model
        if self._has_scanned or route.rule is None or ranks is None or not _is_noisy(fit):
            return None
        evidence, cells = Evidence(fit), np.zeros_like(ranks)
        for i, detail in evidence.detail().items():
            cells[i] = detail.cells
        wanted = np.maximum(ranks, route.rule.automatic * _FEATURES_PER_CELL * cells)
        wanted = route.rule.engine.truncation.bounded(wanted)
        self._has_scanned = True
        self._unfollowed = {
            i: wanted[i] for i in np.flatnonzero(wanted > route.rule.budget).tolist()
        }
        if not route.is_lone:
            cells[cells > route.rule.budget] = 0
        if not cells.any():
            return None
        reason = f"the residuals show detail in {_names(fit, cells > 0)}"
        attempt = fit.then(reason, stage=_first_stage(self._likelihood))
        attempt = self._grown(fit, attempt, np.where(cells > 0, wanted, ranks)) or attempt
        if attempt.ranks is None:
            return replace(attempt, restarts=(np.full(len(ranks), np.nan),))
        if attempt.ranks is not ranks:
            model = route.pose(attempt.ranks, model.quadratic)
        theta, gain = evidence.trial(model, np.minimum(cells / attempt.ranks, 1))
        _LOG.info("Trial %s, because %s. It gains %.3g.", _engine(attempt), reason, gain)
        if gain < _REPAID:
            return None
        self._has_scanned = self._search.has_start or attempt.ranks is ranks
        self._unfollowed = {}
        return replace(attempt, reason="the trial has repaid its features", restarts=(theta,))

    def _restarts(self, fit: Fit) -> Attempt | None:
        """Look for a lower minimum from other starts, as many as a problem of this size affords."""
        if fit.attempt.stage is not Stage.SEARCH:
            return None
        return fit.then("another minimum may be lower", stage=Stage.RESTARTS)

    def _exact_finish(self, fit: Fit) -> Attempt | None:
        """Hand a low-rank start to the exact engine, which then needs only a step or two."""
        route = fit.attempt.route
        if not route.ends_exact or fit.attempt.ranks is None:
            return None
        attempt = fit.then(
            "the low-rank fit was only a start", route=route.with_surrogate(fit.posed.model)
        )
        return _exactly(replace(attempt, stage=_first_stage(self._likelihood)))

    # What the rules share

    def _wanted(self, fit: Fit) -> Array | None:
        """Return the ranks that a low-rank fit asks for, if they are more than it has."""
        route, ranks, problem = fit.attempt.route, fit.attempt.ranks, fit.posed.model.problem
        if route.rule is None or ranks is None:
            return None
        floor = cast(LowRankModel, fit.posed.model).problem.floor
        if is_rounding(fit.best.solution.rss, floor) and route.rule.is_beyond_exact:
            return None
        slack = _SAMPLE_SLACK if fit.attempt.stage is Stage.REHEARSAL else route.slack
        edge = _edge(fit)
        if np.array_equal(route.rule.needed(problem.n, ranks, edge * fit.best.theta, slack), ranks):
            return None
        wanted = route.rule.needed(problem.n, ranks, edge * Evidence(fit).robust_theta(), slack)
        return wanted if (wanted > ranks).any() else None

    def _grown(self, fit: Fit, attempt: Attempt, wanted: Array) -> Attempt | None:
        """Give an attempt these ranks, as far as they are allowed, or the exact engine if cheaper.

        Return None if the growth that is left is not worth a fit.
        """
        route, ranks = attempt.route, attempt.ranks
        assert route.rule is not None and ranks is not None
        rule = route.rule
        budgeted = np.minimum(wanted, rule.budget)
        features = rule.features(wanted if route.is_lone else budgeted)
        if route.exact and features > min(route.most, _limits.FEATURES):
            return _exactly(attempt)
        allowed, now = rule.within_limits(ranks, budgeted), rule.features(ranks)
        is_cut = attempt.stage is Stage.REHEARSAL or (allowed < budgeted).any()
        if rule.features(allowed) <= now * (1 + _LEAST_GROWTH * is_cut):
            return None
        return replace(attempt, ranks=allowed)

    def _warnings(self, fit: Fit) -> tuple[str, ...]:
        """Say if the fit needed a prior, or more features than it may have."""
        found = [separation.ADVICE] * fit.posed.likelihood.is_anchored
        rule, ranks = fit.attempt.route.rule, fit.attempt.ranks
        if rule is None or ranks is None:
            return tuple(found)
        parts = rule.data.design.subspaces
        for i, rank in self._unfollowed.items():
            found.append(
                f"The residuals hold detail in {parts[i].term} that is finer than the "
                f"{rule.budget[i]:,} features that it gets unasked. If that is signal, give it more "
                f"with fit(rank={{{parts[i].name!r}: {min(rank, _limits.FEATURES // 2)}}}), or a "
                "period= if it is a regular cycle."
            )
        if rule.features(ranks) * (1 + _LEAST_GROWTH) > _limits.FEATURES / 4 and (
            (wanted := self._wanted(fit)) is not None
        ):
            wanted = np.minimum(wanted, rule.budget)
            if (short := rule.within_limits(ranks, wanted) < wanted).any():
                found.append(
                    f"The low-rank engine reached its memory limit of {_limits.FEATURES:,} features "
                    f"before {_names(fit, short)} had enough, so the fit may be too smooth. "
                    "Simplify the model."
                )
        return tuple(found)


def replay(fit: Fit, report: Reporter | None) -> None:
    """Report the steps of a finished search."""
    for at in fit.minimum.descent.path if report else ():
        assert report is not None
        report(fit.objective, at, fit.best)


def _with_prior(attempt: Attempt, reached: IRLSState) -> Attempt:
    """Go on from where the steps began to chase separated responses, with a prior to stop them."""
    assert attempt.after is not None
    after = replace(attempt.after, posed=replace(attempt.after.posed, irls=reached))
    likelihood = separation.anchored(attempt.data, reached.likelihood)
    reason = "the likelihood has no maximum without a prior"
    return replace(attempt, reason=reason, likelihood=likelihood, after=after)


def _despite(error: Exception, attempt: Attempt) -> Fit:
    """Let the last finished search stand for an attempt that failed, or else name the cause."""
    family, last = attempt.likelihood.family, attempt.after
    _LOG.info("The attempt failed: %s.", error)
    if last and last.attempt.stage in (Stage.SEARCH, Stage.RESTARTS):
        _mark_stalled(last)
        return last
    if isinstance(error, NoModeError) and error.state.is_blocked:
        raise SSANOVAError(family.range_advice) from None
    raise SSANOVAError(
        f"No fit of {family.label} could be found in double precision. Look for responses or "
        "weights that are many orders of magnitude apart, or for a smoothing= near zero."
    ) from error


def _first_stage(likelihood: Likelihood) -> Stage:
    return Stage.SEARCH if likelihood.is_quadratic else Stage.APPROACH


def _is_last(attempt: Attempt) -> bool:
    """Whether no other search can follow, so that a callback may see the steps as they come."""
    return attempt.likelihood.is_quadratic and attempt.ranks is None


def _exactly(attempt: Attempt) -> Attempt:
    """Give an attempt to the exact engine. For a lone θ, its default start is a global search."""
    k = len(attempt.search.fixed)
    stage = _first_stage(attempt.likelihood) if attempt.stage is Stage.REHEARSAL else attempt.stage
    return replace(attempt, stage=stage, ranks=None, restarts=(np.full(1, np.nan),) * (k == 1))


def _edge(fit: Fit) -> Array:
    """Return the leverage for each unit of θ at the edge of each subspace that may grow."""
    rule, model = fit.attempt.route.rule, cast(LowRankModel, fit.posed.model)
    assert rule is not None and fit.attempt.ranks is not None
    return rule.automatic * rule.engine.truncation.edge(
        model.features, fit.attempt.ranks, model.squares
    )


def _is_noisy(fit: Fit) -> bool:
    """Whether the residuals are more than what is left of a function without noise."""
    if state := fit.posed.irls:
        return not separation.classifies_perfectly(state)
    straight = fit.posed.model.problem.factor(0 * fit.best.solution.x).solution
    return fit.best.solution.rss > _NOISELESS * straight.rss > 0


def _mark_stalled(fit: Fit) -> None:
    fit.minimum.descent = replace(fit.minimum.descent, converged=False, stalled=True)


def _engine(attempt: Attempt) -> str:
    return "by the exact engine" if attempt.ranks is None else f"at the ranks {attempt.ranks}"


def _names(fit: Fit, marked: Array) -> str:
    subspaces = fit.attempt.route.data.design.subspaces
    return listing(subspaces[i].name for i in np.flatnonzero(marked))
