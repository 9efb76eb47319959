"""The one loop of every fit: minimise the criterion, then let the engine review the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, cast

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._engines.protocol import Engine, Review, WorkingModel
from ssanova._fitting import warm_up
from ssanova._fitting.dispersion import Dispersion, has_class_weights, has_outliers
from ssanova._fitting.gaussian import GaussianObjective
from ssanova._fitting.irls import NoModeError, Posed
from ssanova._fitting.laplace import LaplaceObjective
from ssanova._fitting.nuisance import Nuisance
from ssanova._fitting.separation import SeparatedError, classifies_perfectly, require_bounded
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._linalg import Array
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.objective import Iterate
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import first_start

# GCV and UBRE cannot judge a family's own parameters, which the likelihood then sets in turns.
_TURNS = 20
_TURN_TOLERANCE = 2e-3  # in their coordinates

_BUDGET = 2_000.0  # steps of reweighting, for all turns and rivals; a sound fit takes about 100

ModelObjective: TypeAlias = GaussianObjective | LaplaceObjective
# Told an objective, the start of its search or an accepted step, and the best iterate known.
Reporter: TypeAlias = Callable[[ModelObjective, Iterate, Iterate], None]


@dataclass(frozen=True)
class Fit:
    """A minimum that was found with one engine.

    ``review`` is the engine's verdict, and ``started_by`` the fit of any engine of another kind.
    """

    engine: Engine
    minimum: MultiStart
    posed: Posed
    review: Review | None = None
    started_by: "Fit | None" = None

    @property
    def best(self) -> Iterate:
        return self.minimum.best

    @property
    def objective(self) -> ModelObjective:
        """That of a final fit. A warm-up's is only that of its last working model."""
        return cast(ModelObjective, self.minimum.objective)

    def reviewed(self) -> tuple["Fit", Review]:
        review = self.engine.review(self.posed.model, self.best.solution)
        return replace(self, review=review), review


@dataclass(frozen=True)
class Driver:
    """Fits one data set under one likelihood.

    Attributes
    ----------
    guarded : whether to raise `SeparatedError` if the likelihood proves to have no maximum.
    report : is told the steps of the final search, as they are taken if no other can follow.
    roughest : the tr A past which the caller has no use for a fit, so that no engine need grow.
    is_wild : whether an ordinary warm-up has gone astray on these responses.
    """

    data: Dataset
    likelihood: Likelihood
    search: Search
    guarded: bool = True
    report: Reporter | None = None
    roughest: float = np.inf
    is_wild: bool = False

    def fit(self, engines: Sequence[Engine], explores: bool = True) -> Fit:
        """Fit with the engines in turn. Unless it ``explores``, no rival start is tried."""
        if self.likelihood.is_quadratic:
            fit = self._grow(engines, self._gaussian, None, explores)[0]
        else:
            fit = self._fit_family(engines, explores)
        if not self._reports_live(fit.engine):
            self.replay(fit)
        return fit

    def replay(self, fit: Fit) -> None:
        """Report the steps of a finished search."""
        if self.report:
            for at in fit.minimum.descent.path:
                self.report(fit.objective, at, fit.best)

    def warm_up(
        self, engines: Sequence[Engine], wary: bool, grows: bool = True
    ) -> tuple[Fit, list[Engine]]:
        """Come near the fit of a family. Also return its engine, and any after it."""
        minimise = partial(self._warm_up, wary=wary)
        return self._grow(engines, minimise, None, explores=False, grows=grows)

    def _fit_family(self, engines: Sequence[Engine], explores: bool) -> Fit:
        """Warm up, and then minimise the true criterion.

        Ranks never shrink, so they are first chosen wary of a known scale. Then neither the misfit
        of the first guess nor an excess of variance can pass for signal. If there is such an
        excess, they stay as they are, since the true criterion would go on asking for more.
        """
        family, grows = self.likelihood.family, engines[0].can_grow
        wary = grows or not family.takes_scale  # whose own has only a rough start value
        wary = wary and not family.is_rate  # whose working residuals have no variance to speak of
        grows = grows and not has_class_weights(self.data, family)
        start, left = self.warm_up(engines, wary, grows)
        if grows and (dispersion := self._dispersion(start)):
            grows = not dispersion.is_serious
        fit = self._grow(left, self._laplace, start, explores and self.guarded, grows)[0]
        assert fit.posed.irls is not None
        if self.guarded and classifies_perfectly(fit.posed.irls):
            raise SeparatedError
        return fit

    def _dispersion(self, fit: Fit) -> Dispersion | None:
        """Return that about a fit, if its family has nothing with which to allow for it."""
        family, state = self.likelihood.family, fit.posed.irls
        if state is None or not family.scale or self.likelihood.parameters or family.is_rate:
            return None
        scale = self.search.scale or family.scale
        return Dispersion.of(state.data, family, scale, fit.best.evaluation.trace)

    def _chases_outliers(self, fit: Fit) -> bool:
        """Whether a fit is overdispersed because of a few rows, which no finer curve explains."""
        state, found = fit.posed.irls, self._dispersion(fit)
        return bool(
            state
            and found
            and found.is_serious
            and has_outliers(state.data, state.likelihood.family)
        )

    def _grow(
        self,
        engines: Sequence[Engine],
        minimise: Callable[[Engine, Fit | None], Fit],
        fit: Fit | None,
        explores: bool,
        grows: bool = True,
    ) -> tuple[Fit, list[Engine]]:
        """Minimise with ever larger engines. Return the last fit, its engine and any after it.

        Unless it ``grows``, the engine changes only to go from the sample to all the rows.
        """
        (engine, *later), started_by = engines, None
        while True:
            fit, review = minimise(engine, fit).reviewed()
            stays = not grows or fit.best.evaluation.trace > self.roughest
            wants_more = not engine.on_sample and (review.successor or review.too_small.any())
            if wants_more and (stays or self._chases_outliers(fit)):
                return replace(fit, review=None, started_by=started_by), [engine, *later]
            # Rival starts are worth their cost only once the engine is large enough.
            settled = review.successor is None and not review.too_small.any()
            if explores and settled and fit.minimum.explore():
                fit, review = replace(fit, posed=fit.best.state).reviewed()
            if review.successor is not None:
                engine = review.successor
            elif review.is_final or not later:
                return replace(fit, started_by=started_by), [engine, *later]
            else:
                engine, started_by = later.pop(0).after(fit.posed.model, review), fit

    def _rows(self, engine: Engine) -> Dataset:
        return self.data.sampled() if engine.on_sample else self.data

    def _starts(self, engine: Engine, model: WorkingModel, previous: Fit | None) -> list[Array]:
        """Return the θ to descend from: the caller's, or the last fit's and the engine's rivals."""
        given = self.search.start
        if previous is None:
            first = first_start(model.problem, self.search)
        else:
            first = previous.objective.parameters.split(previous.minimum.descent.minimum)[0].copy()
            np.copyto(first[: len(given)], given, where=~np.isnan(given))
        if self.search.has_start or (previous is not None and previous.engine is engine):
            return [first]
        return [first, *engine.rival_starts(model)]

    def _reports_live(self, engine: Engine) -> bool:
        return self.likelihood.is_quadratic and not engine.can_grow

    def _gaussian(self, engine: Engine, previous: Fit | None) -> Fit:
        """Minimise the criterion of a quadratic likelihood."""
        likelihood = previous.posed.likelihood if previous else self.likelihood
        model = engine.pose(likelihood.quadratic(self._rows(engine)))
        if likelihood.parameters and model.problem.is_noiseless:  # so nothing can tell them
            likelihood = likelihood.at(np.array([own.null for own in likelihood.parameters])).held()
            model = model.reweighted(likelihood.quadratic(model.quadratic.data))
        objective = GaussianObjective(likelihood, model, self.search)
        report = self.report if self._reports_live(engine) else None
        live = (lambda at: report(objective, at, at)) if report else None
        starts = map(objective.parameters.vector, self._starts(engine, model, previous))
        minimum = MultiStart(objective, live).run(list(starts))
        return Fit(engine, minimum, minimum.best.state)

    def _warm_up(self, engine: Engine, previous: Fit | None, wary: bool) -> Fit:
        """Come near the minimum for any other likelihood, by Gaussian fits to its quadratics."""
        if previous is None:
            state = warm_up.first_state(self._rows(engine), self.likelihood.warming(True), None)
        elif previous.engine.on_sample and not engine.on_sample:
            posterior = previous.posed.model.posterior(previous.best.solution)
            state = warm_up.first_state(self.data, previous.posed.likelihood, posterior)
        else:
            assert previous.posed.irls is not None
            state = previous.posed.irls
        model = engine.pose(state.quadratic)
        starts = self._starts(engine, model, previous)
        return Fit(engine, *warm_up.rounds(state, model, self.search, starts, wary, self.is_wild))

    def _laplace(self, engine: Engine, previous: Fit | None) -> Fit:
        """Minimise the criterion of such a likelihood, from a fit that is near the minimum."""
        assert previous is not None and previous.posed.irls is not None
        state, near = previous.posed.irls, previous.best.evaluation
        state = state.under(state.likelihood.warming(False), observed=True)
        pose = previous.posed.model.reweighted if previous.engine is engine else engine.pose
        posed = Posed(state.likelihood, pose(state.quadratic), state)
        starts = self._starts(engine, posed.model, previous)
        budget = _BUDGET
        for turn in range(_TURNS):
            objective = LaplaceObjective(posed, self.search, near, budget=budget)
            minimum = MultiStart(objective, require_bounded if self.guarded else None)
            try:
                minimum.run([*map(objective.parameters.vector, starts)])
            except NoModeError:
                if not turn:
                    raise
                break  # as when the last turn interpolated, and left no spread or no budget
            fit, near = Fit(engine, minimum, minimum.best.state), minimum.best.evaluation
            if near.trace > self.roughest or (posed := self._next_turn(fit)) is fit.posed:
                return fit
            starts, budget = self._starts(engine, posed.model, fit), objective.budget
        fit.minimum.descent = replace(fit.minimum.descent, converged=False, stalled=True)
        return fit

    def _next_turn(self, fit: Fit) -> Posed:
        """Return the fit's state with a revised family, or as it is if that needs no revision."""
        posed, likelihood = fit.posed, fit.posed.likelihood
        if self.search.is_likelihood or not likelihood.parameters:
            return posed
        assert posed.irls is not None
        before = Nuisance(likelihood, likelihood.family.scale or 1.0, True, False)
        after = before.given_mean(posed.irls, fit.best.evaluation)
        if np.abs(after.values - before.values).max() <= _TURN_TOLERANCE:
            return posed
        state = posed.irls.under(after.likelihood, observed=True)
        return Posed(after.likelihood, posed.model.reweighted(state.quadratic), state)
