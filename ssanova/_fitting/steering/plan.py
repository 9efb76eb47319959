"""The one loop of every fit, and all the rules that steer it.

`Plan.run` makes an attempt, and then asks each rule in turn whether another is needed. The first
rule that answers gives the next attempt, with its reason, which goes to the logger ``ssanova``.
"""

import logging
from dataclasses import replace
from typing import cast

import numpy as np

from ssanova import _limits
from ssanova._design.given_df import given_edf
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting.robust.meat import Meat
from ssanova._fitting.robust.smoothing import RobustSmoothing
from ssanova._fitting.robust.units import Units
from ssanova._fitting.steering.attempt import Attempt, Fit, Reporter, Stage, carry_out
from ssanova._fitting.steering.evidence import Evidence
from ssanova._fitting.steering.ranks import LEAST_GROWTH
from ssanova._fitting.steering.route import Route
from ssanova._likelihoods.likelihood import Likelihood, has_fixed_weights
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing
from ssanova._objectives import separation
from ssanova._objectives.mode import IRLSState, NoModeError, SeparatedError
from ssanova._objectives.nuisance import Nuisance
from ssanova._optimize.given_edf import with_edf
from ssanova._optimize.search import Search

_LOG = logging.getLogger("ssanova")

_REPAID = 4.0  # a fall in the criterion that shows another minimum, and not just more features
_TRIALS = 3  # at most; each finds the strongest wave that is left in every subspace

# GCV and UBRE cannot judge a family's own parameters, which the likelihood then sets in turns. The
# θ of a term with df= is also set in turns.
_TURNS, _TURN_TOLERANCE = 20, 2e-3


class Plan:
    """Steers the fit of one likelihood along one route.

    ``report`` is told the steps of the last search: as they are taken if no other can follow, and
    otherwise when it has ended. A robust fit has ``units``, whose scores then choose θ.
    """

    def __init__(
        self,
        route: Route,
        likelihood: Likelihood,
        search: Search,
        report: Reporter | None = None,
        units: Units | None = None,
    ) -> None:
        self._route, self._likelihood, self._search = route, likelihood, search
        self._report, self._trials, self._turns = report, 0, 0
        self._units, self._smoothing = units, RobustSmoothing()
        self._wanted = given_edf(route.data.design)
        self._evidence: Evidence | None = None  # of the latest fit, unless that is exact
        self._models: dict[bool, tuple[Array | None, WorkingModel]] = {}  # the latest of each kind

    def run(self, reason: str) -> Fit:
        """Make attempts until no rule asks for another, and return the last fit."""
        search = self._holding(np.zeros(len(self._search.fixed)))
        attempt: Attempt | None = _first(self._route, self._likelihood, search, reason)
        while attempt:
            _LOG.info("%s %s, because %s.", attempt.stage.value, _engine(attempt), attempt.reason)
            try:
                fit = carry_out(attempt, self._report if _is_last(attempt) else None)
                attempt = self._next(fit)
            except SeparatedError as error:
                assert attempt is not None
                attempt = _with_prior(attempt, error.state)
            except np.linalg.LinAlgError as error:
                assert attempt is not None
                fit, attempt = _despite(error, attempt), None
        if not _is_last(fit.attempt):
            replay(fit, self._report)
        told = [separation.advice(fit.attempt.data)] if fit.posed.likelihood.has_prior else []
        return replace(fit, warnings=(*told, *_too_few_features(self._evidence, self._units)))

    def reusing(self) -> Route:
        """Return the route for other responses, with the matrices that this plan ended on."""
        ranks = self._models[False][0] if False in self._models else None
        return replace(self._route.from_ranks(ranks), templates=tuple(self._models.values()))

    def _next(self, fit: Fit) -> Attempt | None:
        """Return the attempt of the first rule that asks for one."""
        if not (self._evidence and self._evidence.fit.posed is fit.posed):
            self._evidence = Evidence.of(fit, self._search)
        self._models[fit.attempt.ranks is None] = fit.attempt.ranks, fit.posed.model
        rules = (
            self._more_features,
            self._all_rows,
            self._true_criterion,
            self._revised_family,
            self._given_df,
            self._robust_smoothing,
            self._finer_detail,
            self._restarts,
            self._exact_finish,
        )
        return next(filter(None, (rule(fit) for rule in rules)), None)

    def _more_features(self, fit: Fit) -> Attempt | None:
        """Grow the subspaces whose last features are still in use."""
        if not (found := self._evidence) or not (grows := found.wanted > found.ranks).any():
            return None
        stage = Stage.SEARCH if fit.attempt.stage is Stage.RESTARTS else fit.attempt.stage
        reason = f"the last features of {_names(fit, grows)} are in use"
        return _grown(fit.then(reason, stage=stage), found, found.wanted)

    def _all_rows(self, fit: Fit) -> Attempt | None:
        """Leave the sample, with its θ and η, and with the ranks that it leads one to expect.

        Without the rehearsal, fits to a million rows take 1.4 times as long.
        """
        if not (found := self._evidence) or fit.attempt.stage is not Stage.REHEARSAL:
            return None
        attempt = fit.then("the sample has given its start", stage=_first_stage(self._likelihood))
        return _grown(attempt, found, found.extrapolated()) or attempt

    def _true_criterion(self, fit: Fit) -> Attempt | None:
        """Go on from a family's approach to the criterion that was asked for."""
        if fit.attempt.stage is not Stage.APPROACH:
            return None
        reason = "the start values have settled"
        return self._exact_finish(fit) or fit.then(reason, stage=Stage.SEARCH)

    def _revised_family(self, fit: Fit) -> Attempt | None:
        """Set a family's parameters by their likelihood, if the criterion could not judge them."""
        state = fit.posed.irls
        if state is None or self._search.is_likelihood or not state.likelihood.parameters:
            return None
        scale = state.likelihood.family.scale or 1.0
        before = Nuisance(state.likelihood, scale, estimates_family=True)
        after = before.given_mean(state, fit.best.evaluation)
        if np.abs(after.values - before.values).max() <= _TURN_TOLERANCE:
            return None
        if not self._takes_turn(fit):
            return None
        reason = "the family's parameters have moved"
        return fit.then(reason, stage=Stage.SEARCH, likelihood=after.likelihood)

    def _given_df(self, fit: Fit) -> Attempt | None:
        """Hold each term that has ``df=`` at the θ that gives it those, as the other θ move."""
        if not self._wanted or fit.attempt.stage is not Stage.SEARCH:
            return None
        x = with_edf(fit.posed.model.problem, before := fit.best.solution.x, self._wanted)
        is_given = np.isin(range(len(self._search.fixed)), [*self._wanted])
        if x is before and np.isfinite(fit.attempt.search.fixed[is_given]).all():
            return None
        if not self._takes_turn(fit):
            return None
        theta = x[: len(is_given)]
        self._search = replace(self._search, fixed=np.where(is_given, theta, self._search.fixed))
        return fit.then("df= asks for another θ", search=self._holding(theta))

    def _takes_turn(self, fit: Fit) -> bool:
        """Count one more turn. If none is left, say so, and mark the fit as stalled."""
        self._turns += 1
        if self._turns >= _TURNS:
            _mark_stalled(fit)
        return self._turns < _TURNS

    def _holding(self, theta: Array) -> Search:
        """Return the caller's search, with this θ wherever the units are to choose it."""
        if self._units is None:
            return self._search
        chosen = np.isnan(self._search.fixed) & ~self._units.nested
        return replace(self._search, fixed=np.where(chosen, theta, self._search.fixed))

    def _robust_smoothing(self, fit: Fit) -> Attempt | None:
        """Revise the θ of a robust fit. A criterion takes heavy rows or clusters for signal."""
        if self._units is None or fit.attempt.stage is not Stage.SEARCH:
            return None
        model = cast(LowRankModel, fit.posed.model)
        if not (free := self._search.free(model.problem) & ~self._units.nested).any():
            return None
        meat = Meat(self._units, fit.posed.likelihood, model.posterior(fit.best.solution))
        scale = fit.attempt.known_scale or fit.best.solution.rss / model.problem.n
        if (theta := self._smoothing.revised(meat, model.problem, free, scale)) is None:
            return None
        if self._smoothing.turns >= self._search.maxiter:
            _mark_stalled(fit)
            return None
        return fit.then("the units' scores ask for another θ", search=self._holding(theta))

    def _finer_detail(self, fit: Fit) -> Attempt | None:
        """Try the features that the residuals ask for, and keep them if the criterion falls.

        Fine signal makes a second minimum, which no descent from a smooth fit can reach. Without
        this rule, a wave of more than about fifteen cycles comes out as a line.
        """
        found, route = self._evidence, fit.attempt.route
        if not found or fit.attempt.stage is not Stage.SEARCH or self._trials >= _TRIALS:
            return None
        depth = found.depth * ((found.depth <= found.rule.budget) | route.is_lone)
        if not depth.any():
            return None
        self._trials += 1
        reason = f"the residuals show detail in {_names(fit, depth > 0)}"
        wanted = found.rule.holding(found.ranks, depth)
        grown = _grown(fit.then(reason), found, wanted)
        if self._units:  # whose choice of θ is global in any case
            return grown
        attempt = grown or fit.then(reason)
        if attempt.ranks is None and route.is_lone:  # whose search is global in any case
            return attempt
        ranks = found.rule.within_limits(found.ranks, np.minimum(wanted, found.rule.budget))
        rough, gain = found.trial(ranks, depth)
        _LOG.info("Trial at the ranks %s, because %s. It gains %.3g.", ranks.tolist(), reason, gain)
        if gain < _REPAID:
            return None
        return replace(attempt, reason="the trial has repaid its features", restarts=(rough,))

    def _restarts(self, fit: Fit) -> Attempt | None:
        """Look for a lower minimum from other starts, as many as a problem of this size affords.

        They change one small Gaussian fit in fifty, and three of a family's in fifty. The minima of
        separated data are made by the prior, so a lower one is no better. An exact finish has had
        its restarts on the features.
        """
        if fit.attempt.stage is not Stage.SEARCH or fit.posed.likelihood.has_prior or self._units:
            return None
        if fit.attempt.route.is_finishing:
            return None
        return fit.then("another minimum may be lower", stage=Stage.RESTARTS)

    def _exact_finish(self, fit: Fit) -> Attempt | None:
        """Hand a low-rank start to the exact engine, which then needs only a step or two."""
        if not fit.attempt.route.ends_exact or fit.attempt.ranks is None:
            return None
        route = fit.attempt.route.with_surrogate(fit.posed.model)
        stage, reason = _first_stage(self._likelihood), "the low-rank fit was only a start"
        attempt = _exactly(fit.then(reason, route=route, stage=stage))
        has_detail = self._evidence and self._evidence.depth.any()  # which its own start may find
        if has_detail or route.starts_twice:
            return replace(attempt, route=fit.attempt.route, restarts=(self._search.start,))
        return attempt


def replay(fit: Fit, report: Reporter | None) -> None:
    """Report the steps of a finished search."""
    if report:
        for at in fit.minimum.descent.path:
            report(fit.objective, at, fit.best)


def _first(route: Route, likelihood: Likelihood, search: Search, reason: str) -> Attempt:
    stage = Stage.REHEARSAL if route.rehearses else _first_stage(likelihood)
    return Attempt(reason, stage, route, route.ranks, likelihood, search)


def _first_stage(likelihood: Likelihood) -> Stage:
    return Stage.SEARCH if likelihood.is_quadratic else Stage.APPROACH


def _is_last(attempt: Attempt) -> bool:
    """Whether no other search can follow, so that a callback may see the steps as they come."""
    return attempt.likelihood.is_quadratic and attempt.ranks is None


def _grown(attempt: Attempt, found: Evidence, wanted: Array) -> Attempt | None:
    """Give an attempt these ranks, as far as they are allowed, or the exact engine if cheaper.

    Return None if the growth that is left is not worth a fit.
    """
    route, rule = attempt.route, found.rule
    budgeted = np.minimum(wanted, rule.budget)
    features = rule.features(wanted if route.is_lone else budgeted)
    if route.exact and features > min(route.most, _limits.FEATURES):
        return _exactly(attempt)
    allowed = rule.within_limits(found.ranks, budgeted)
    is_rough = attempt.stage is Stage.REHEARSAL or (allowed < budgeted).any()
    if rule.features(allowed) <= rule.features(found.ranks) * (1 + LEAST_GROWTH * is_rough):
        return None
    return replace(attempt, ranks=allowed)


def _exactly(attempt: Attempt) -> Attempt:
    """Give an attempt to the exact engine. For a lone θ, its default start is a global search.

    If there is nothing else to find, that start replaces the last fit's.
    """
    likelihood, is_lone = attempt.likelihood, len(attempt.search.fixed) == 1
    restarts = (np.full(1, np.nan),) if is_lone else ()
    stage = _first_stage(likelihood) if attempt.stage is Stage.REHEARSAL else attempt.stage
    attempt = replace(attempt, stage=stage, ranks=None, restarts=restarts)
    is_fresh = is_lone and has_fixed_weights(likelihood)
    return replace(attempt, restarts=(), is_fresh=True) if is_fresh else attempt


def _with_prior(attempt: Attempt, reached: IRLSState) -> Attempt:
    """Go on from where the steps began to chase separated responses, with a prior to stop them."""
    assert attempt.after is not None
    after = replace(attempt.after, posed=replace(attempt.after.posed, irls=reached))
    likelihood = separation.with_prior(attempt.data, reached.likelihood)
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


def _mark_stalled(fit: Fit) -> None:
    fit.minimum.descent = replace(fit.minimum.descent, converged=False, stalled=True)


def _too_few_features(found: Evidence | None, units: Units | None) -> list[str]:
    """Warn if a finished fit has fewer features than it asks for, or leaves plain detail."""
    if found is None:
        return []
    rule, ranks = found.rule, found.ranks
    budgeted = np.minimum(found.wanted, rule.budget)
    if (cut := rule.within_limits(ranks, budgeted) < budgeted).any():
        return [
            f"The low-rank engine reached its memory limit of {_limits.FEATURES:,} features before "
            f"{_names(found.fit, cut)} had enough. The fit may be too smooth. Simplify the model."
        ]
    fine = rule.holding(ranks, found.depth)
    lacking = np.where(fine > rule.budget, fine, found.asked * (found.asked > found.wanted))
    plain = found.plain if units is None or units.clusters is None else []  # which clusters make
    if not (lacking.any() or plain):
        return []
    i = int(lacking.argmax()) if lacking.any() else plain[0]
    part, rank = rule.data.design.subspaces[i], min(lacking[i], _limits.FEATURES // 2)
    more = f"give the term more with fit(rank={{{part.name!r}: {rank}}})"
    return [
        f"The residuals hold detail in {part.term} that its {ranks[i]:,} features do not follow. "
        "If rows at the same or nearby values share their errors, the bands and p-values are too "
        "small, and the model needs a random effect or errors=AR1(...). If it is signal, "
        f"{more if rank else 'fix a smaller smoothing='}, or write period= for a regular cycle."
    ]


def _engine(attempt: Attempt) -> str:
    if attempt.ranks is None:
        return "by the exact engine"
    return f"at the ranks {attempt.ranks.tolist()}"


def _names(fit: Fit, marked: Array) -> str:
    subspaces = fit.attempt.route.data.design.subspaces
    return listing(subspaces[i].name for i in np.flatnonzero(marked))
