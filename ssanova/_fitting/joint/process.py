"""The course of a fit with several predictors, the first of which has a latent process.

The first predictor, fitted alone with its process, gives the start and finds any limit. Then the
joint steps alternate with a search for the process, in which every coefficient may follow.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._engines.lowrank.joint.model import JointModel
from ssanova._engines.lowrank.joint.passes import JointFeatures, working_rows
from ssanova._engines.lowrank.joint.process import LatentPoser, with_predictors
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.joint.fit import Joint, JointEstimate, JointPlan
from ssanova._fitting.joint.newton import Newton, State
from ssanova._fitting.steering.attempt import Fit
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.latent.several import FirstPredictor
from ssanova._linalg import Array
from ssanova._objectives.information import Information
from ssanova._objectives.latent import LatentObjective, Posing, correction_of
from ssanova._optimize.newton import descend
from ssanova._optimize.objective import Iterate
from ssanova._optimize.parameters import Parameter
from ssanova._optimize.problem import Solution

_ROUNDS = 30  # at most; a sound fit takes about five
_GAIN = 3e-3  # a deviance, below which other parameters of the process are not worth a round
_TRUSTED = 1.0  # a move in one of them, over which the quadratic in a dispersion is a fair guide


def _coefficients(posing: Posing, solution: Solution) -> Array:
    return posing.state.coefficients + posing.state.step(solution)


def _within_trust(parameter: Parameter) -> Parameter:
    lower, upper = parameter.value - _TRUSTED, parameter.value + _TRUSTED
    return replace(parameter, lower=max(parameter.lower, lower), upper=min(parameter.upper, upper))


class ProcessPlan(JointPlan):
    """A `JointPlan` for the same rows, which are in memory and carry their predecessors."""

    def __init__(
        self, likelihood: JointLikelihood, sets: Sequence[Dataset], first: Settings, process: Latent
    ) -> None:
        super().__init__(likelihood, sets, first)
        self._unstarted = process.beside(FirstPredictor.of(likelihood))
        self._beneath = LatentPoser()

    def _newton(self, data: Dataset, held: Array | bool = False, is_rough: bool = False) -> Newton:
        return replace(super()._newton(data, held, is_rough), pose=self._beneath.posed)

    def _rehearsed(self, data: Dataset) -> None:
        """Return no fit to the sample, whose rows lack their neighbours."""

    def _working(self, data: Dataset, model: JointModel, k: int) -> Dataset:
        marked, likelihood = self._beneath.as_independent(data, self._likelihood, model)
        rows = working_rows(likelihood, model.features, model.coefficients, k, marked.rows)
        return self._sets[k].with_rows(replace(rows, columns=data.rows.columns))

    def _alone(self, newton: Newton, state: State, k: int) -> Fit | None:
        if k:
            return super()._alone(newton, state, k)
        model = state.model
        data = newton.data.map(partial(with_predictors, model.features, model.coefficients))
        fit = self._planned(0, data, self._unstarted)
        self._beneath.process = cast(Latent, fit.posed.likelihood)
        return fit

    def _swept(self, newton: Newton, state: State, among: Iterable[int], is_start: bool) -> State:
        before, among = self._beneath.process, [*among]
        among = [k for k in among if is_start or len(state.model.features.maps[k].ranks)]
        if (found := super()._swept(newton, state, among, is_start)) is state:
            self._beneath.process = before
        return found

    def _objective(self, newton: Newton, state: State) -> tuple[LatentObjective, Iterate]:
        """Return the criterion in the process and the first predictor's θ, and its value here."""
        features, process = state.model.features, cast(Latent, self._beneath.process)
        fixed = np.flatnonzero(features.is_fixed[features.spans[0]])

        def pose(likelihood: Latent) -> Posing:
            beneath = LatentPoser(likelihood)
            model = replace(newton, pose=beneath.posed).posed(
                features, state.model.coefficients, state
            )
            if model is None:
                raise np.linalg.LinAlgError("the process is impossible")
            damped = model.damped(0.0, len(features.maps))
            restricted = np.linalg.slogdet(model.curvature[np.ix_(fixed, fixed)])[1]
            rest = damped.rest + restricted * (newton.search.method != "ml")
            return Posing(
                cast(Latent, beneath.process), damped.problem, rest, model, lambda _: None
            )

        is_held = (features.owners > 0) | np.isin(range(len(state.theta)), [*newton.wanted])
        held = np.where(is_held, state.theta, newton.search.fixed)
        pinned = [parameter.name for parameter in process.parameters if process.is_absent]
        objective = LatentObjective(
            pose, process, replace(newton.search, fixed=held, scale=1.0), pinned
        )
        return objective, objective(objective.parameters.vector(state.theta))

    def _settled(self, newton: Newton, state: State, reason: str, moving: int = 0) -> State:
        for _ in range(_ROUNDS):
            state = super()._settled(newton, state, reason, moving)
            (objective, start), k = self._objective(newton, state), len(state.theta)
            near = tuple(map(_within_trust, objective.parameters.others))
            parameters = replace(objective.parameters, others=near)
            enough = max(_GAIN, newton.slack)
            best = descend(objective, parameters, start, enough, maxiter=1).best
            if best is start or not near:
                return state
            self._beneath.process = objective.likelihood_at(best.x[k:])
            reason = "the process has moved"
            state = replace(state, model=best.state, theta=best.theta)
        return replace(state, converged=False)

    def _steadied(self, model: JointModel) -> JointModel:
        """The rows' scores are not independent, so the curvature stays as it is."""
        return model

    def _recorded(self, state: State) -> JointEstimate:
        predictors, joint = super()._recorded(state)
        objective, at = self._objective(self._newton(self._sets[0]), state)
        whole, is_first = objective.information(at), state.model.features.owners == 0
        kept = np.append(is_first, np.ones(len(at.x) - len(is_first), dtype=bool))
        information = Information(
            whole.gradient[kept], whole.hessian[np.ix_(kept, kept)], whole.reach[is_first]
        )
        process = replace(cast(Latent, self._beneath.process), guess=None)
        process = process.beside(Independent(process.family))
        joint = replace(joint, process=process, information=information)
        # A dispersion trades off against the variance of the process, and shares its error.
        slopes = objective.slopes(at.x, _coefficients)
        root = np.linalg.cholesky(whole.of_others(len(is_first))).T
        for k, span in enumerate(state.model.features.spans):
            estimate, settings = predictors[k]
            correction = correction_of(
                cast(LowRankPosterior, estimate.posterior), slopes[:, span], root
            )
            predictors[k] = replace(estimate, correction=correction), settings
        return JointEstimate(
            predictors, replace(joint, root=np.vstack([joint.root, root @ slopes]))
        )


def first_alone(
    data: Dataset, estimates: Sequence[Estimate], joint: Joint, label: str
) -> tuple[Dataset, Estimate]:
    """Return the rows and the estimate of the first predictor, with the others held still."""
    assert joint.process is not None
    first, *_ = posteriors = [cast(LowRankPosterior, each.posterior) for each in estimates]
    features = JointFeatures(tuple(posterior.features for posterior in posteriors))
    coefficients = np.concatenate([posterior.coefficients for posterior in posteriors])
    given = FirstPredictor.of(JointLikelihood.of(joint.distribution, data, label))
    data = data.map(partial(with_predictors, features, coefficients))
    likelihood = joint.process.beside(given)
    reduced = LowRankModel.of(likelihood.quadratic(data), first.features).problem.reduced
    posterior = LowRankPosterior(first.features, first.theta, first.d, first.beta, reduced)
    return data, replace(
        estimates[0], posterior=posterior, likelihood=likelihood, information=joint.information
    )
