"""What is kept of each response's fit."""

from dataclasses import dataclass, field

from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._inference.checks.dispersion import overdispersion
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array


@dataclass(frozen=True)
class Finding:
    """One response's tests and estimates, or only the ``reason`` that it has none.

    Attributes
    ----------
    tests : the ``edf``, ``statistic`` and ``pvalue`` of each term.
    is_refused : whether the reason is an error that its model raised.
    features, coefficients, link : what predicts a response that was fitted in a batch.
    fitted : what predicts any other, without its rows.
    """

    reason: str = ""
    converged: bool = False
    tests: dict[str, tuple[float, ...]] = field(default_factory=dict)
    hyperparams: dict[str, float] = field(default_factory=dict)
    is_overdispersed: bool = False
    is_refused: bool = False
    features: FeatureMap | None = None
    coefficients: Array | None = None
    link: Link | None = None
    fitted: FittedModel | None = None

    @property
    def is_fitted(self) -> bool:
        return self.features is not None or self.fitted is not None


def overdispersion_of(fitted: FittedModel) -> str:
    """Return the warning that a fit would give of overdispersed responses, or nothing."""
    family = fitted.estimate.family
    if fitted.joint or fitted.process or fitted.settings.is_robust or not family.is_discrete:
        return ""
    check = overdispersion(fitted)
    return check.advice if check and check.is_serious else ""
