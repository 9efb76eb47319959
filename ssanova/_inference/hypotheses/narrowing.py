"""Which other subspaces a term's test must estimate again. In a wide model they are few."""

from dataclasses import dataclass, replace

import numpy as np

from ssanova._engines.lowrank.integrated import Integrated, SharedInverse
from ssanova._engines.lowrank.submodel import Substitution
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._inference.hypotheses.likelihood_ratio import NO_CHANGE, LikelihoodRatio, misfit_of
from ssanova._linalg import Array
from ssanova._optimize.problem import Evaluation

_FEW_IDLE = 150  # features of unused splines, which cost less to carry than to leave out
_LITTLE = 2.0  # a deviance with p > 0.15, too small for it to matter what could take it over
_SLIGHT_SHARE = 0.005  # of a large statistic, which the θ_i that are held still may leave ungained
_FLAT = 0.05  # of its expected curvature, which is the least that the criterion counts as having
_OVERLAP = 0.05  # a correlation of two subspaces' scores; unrelated inputs give about edf / n


def _moving(shared: SharedInverse, ratio: LikelihoodRatio) -> Array:
    """Mark the other subspaces whose θ_i would gain enough to matter, once the term is gone.

    Each gain is that of Newton's step in that θ_i alone, which stops at zero. If some move, all
    that overlap with them or with the term may follow.
    """
    tested = ratio.hypothesis
    term = Integrated(shared, tested.columns, tested.subspaces)
    scale = ratio.scale or (shared.misfit + term.explained) / ratio.criterion.n_effective
    penalties, edf = term.without()
    slopes = (penalties / scale - edf) * (np.isnan(ratio.search.fixed) & ~tested.subspaces)
    expected = shared.curvatures.diagonal() + 1e-200
    observed = 2 * shared.quadratics / scale - expected
    gains = slopes**2 / (2 * observed.clip(_FLAT * expected, expected))
    gains = np.where(slopes < 0, np.minimum(gains, -slopes), gains)
    statistic = term.explained / scale - term.log_determinant - gains.sum()
    allowed = max(NO_CHANGE, _SLIGHT_SHARE * statistic)
    order, marks = np.argsort(gains), np.empty(len(gains), dtype=bool)
    marks[order] = gains[order].cumsum() > allowed
    if not marks.any():
        return marks
    roots = np.sqrt(expected)
    overlaps = shared.curvatures / roots / roots[:, None]
    return marks | (overlaps[marks | tested.subspaces].max(axis=0) > _OVERLAP)


def with_others_integrated(
    ratio: LikelihoodRatio, shared: SharedInverse, change: Substitution | None
) -> LikelihoodRatio:
    """Return the test on a small problem: the term, what its change involves, and what moves."""
    columns, ranks = ratio.hypothesis.columns.copy(), shared.reduced.ranks
    kept = ratio.hypothesis.subspaces | _moving(shared, ratio)
    if change is not None:
        involved, M = np.append(change.targets, change.sources), len(columns)
        kept[np.arange(len(ranks)).repeat(ranks)[involved[involved >= M] - M]] = True
        columns[change.sources[change.sources < M]] = True
    if kept.all():
        return ratio
    return replace(ratio, kept=kept, submodels=Integrated(shared, columns, kept).submodels(change))


@dataclass(frozen=True)
class IdleSplines:
    """The subspaces of splines with θ_i = 0, for a model that has no `SharedInverse`.

    ``marks`` is (k,), and ``at_fit`` is the restricted likelihood of the whole model at the fit.
    """

    marks: Array
    at_fit: Evaluation

    @classmethod
    def of(cls, model: WorkingModel, posterior: Posterior) -> "IdleSplines | None":
        """Return a fit's idle splines, or None if they are too few to be worth leaving out."""
        design, ranks = posterior.design, posterior.ranks
        is_spline = [
            design.grouping_of(part) is None and design.decays(part) for part in design.subspaces
        ]
        marks = (posterior.theta == 0) & np.array(is_spline)
        if ranks is None or ranks[marks].sum() <= _FEW_IDLE:
            return None
        at_fit = model.problem.factor(np.append(posterior.theta, posterior.angles))
        return cls(marks, at_fit.evaluate("reml"))

    def left_out(self, ratio: LikelihoodRatio) -> LikelihoodRatio:
        """Leave other terms' idle splines out of a test, unless they would take over from its term.

        Without the term, the likelihood rises from θ_i = 0 if c'Q_i c / σ² exceeds tr PQ_i. That
        trace only grows when a term is dropped, so the fit's own is a safe stand-in.
        """
        in_term = ratio.hypothesis.subspaces
        narrow, fitted = replace(ratio, kept=~self.marks | in_term), self.at_fit.solution
        misfit = misfit_of(narrow.held)
        scale = ratio.scale or misfit / ratio.criterion.n_effective
        if misfit - fitted.rss - fitted.penalty < _LITTLE * scale:
            return narrow
        kept, slopes = narrow.kept.copy(), ratio.held.solution.cQc / scale
        kept[~in_term] |= slopes > self.at_fit.trace_PQ[~in_term]
        return narrow if np.array_equal(kept, narrow.kept) else replace(ratio, kept=kept)
