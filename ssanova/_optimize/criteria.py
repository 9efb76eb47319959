"""The criteria that choose smoothing parameters.

With D = Σ θ_i Q_i + I projected off S, z the response so projected and A the hat matrix, each
criterion is a function of a *misfit* plus a function of a *complexity*:

======  ==========  ====================  ===========================================
method  misfit      complexity            loss
======  ==========  ====================  ===========================================
reml    z'D⁻¹z      log det D             (n - M) log misfit + complexity
ml      z'D⁻¹z      the same, unprojected n log misfit + complexity
gcv     z'D⁻²z      tr A                  n log misfit - 2n log(n - α complexity)
ubre    z'D⁻²z      tr A                  misfit / σ² + 2α complexity
======  ==========  ====================  ===========================================

When σ² is known, the likelihoods too use misfit / σ². The loss is on the scale of a deviance
whatever the units of y, so one tolerance serves all four. It is a monotone function of the
*score* that Gu and Wahba (1988, eqs. 10 and 11) report.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssanova._linalg import Array


class Jet(NamedTuple):
    """A function's value with its gradient (k,) and Hessian (k, k)."""

    value: float
    gradient: Array
    hessian: Array

    def then(self, value: float, slope: float, curvature: float) -> "Jet":
        """Apply the chain rule for an outer function with this value and these derivatives."""
        outer = (curvature * self.gradient)[:, None] * self.gradient
        return Jet(float(value), slope * self.gradient, slope * self.hessian + outer)

    def extended(self, gradient: Array, hessian: Array, mixed: Array) -> "Jet":
        """Append m more parameters, with their derivatives and the (m, k) mixed ones."""
        k, whole = len(self.gradient), np.concatenate([self.gradient, gradient])
        H = np.empty((len(whole), len(whole)))
        H[:k, :k], H[:k, k:], H[k:, :k], H[k:, k:] = self.hessian, mixed.T, mixed, hessian
        return Jet(self.value, whole, H)

    def over_scale(self, log_scale: float) -> "Jet":
        """Return the function divided by a scale, whose logarithm becomes its last parameter."""
        value, gradient, hessian = (np.exp(-log_scale) * part for part in self)
        corner = np.array([[value]])
        return Jet(float(value), gradient, hessian).extended(-corner[0], corner, -gradient[None])

    def plus(self, other: "Jet") -> "Jet":
        return Jet(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )


@dataclass(frozen=True)
class Criterion:
    """A method, for n observations and M unpenalised coefficients.

    A likelihood whose scale is not known may have a ``least_scale``, below which it is held.
    """

    method: str
    n: float
    n_fixed: int
    alpha: float = 1.0
    scale: float | None = None
    least_scale: float = 0.0

    @property
    def is_likelihood(self) -> bool:
        return self.method in ("reml", "ml")

    @property
    def n_effective(self) -> float:
        """The number of observations or contrasts that the criterion scores."""
        return self.n - self.n_fixed if self.method == "reml" else self.n

    def misfit_loss(self, misfit: Any) -> tuple[Any, Any, Any]:
        """Return the misfit's share of the loss, with two derivatives."""
        if self.scale is not None:
            return misfit / self.scale, 1 / self.scale, 0.0
        n = self.n_effective
        if least := n * self.least_scale:
            held = np.maximum(misfit, least)
            return n * (np.log(held) + misfit / held - 1), n / held, -n / held**2 * (misfit > least)
        return n * np.log(misfit), n / misfit, -n / misfit / misfit

    def complexity_loss(self, complexity: Any) -> tuple[Any, Any, Any]:
        """Return the complexity's share of the loss, with two derivatives."""
        if self.is_likelihood:
            return complexity, 1.0, 0.0
        if self.method == "ubre":
            return 2 * self.alpha * complexity, 2 * self.alpha, 0.0
        left = np.maximum(self.n - self.alpha * complexity, 1e-100)
        slope = 2 * self.n * self.alpha / left
        return -2 * self.n * np.log(left), slope, slope * self.alpha / left

    def loss(self, misfit: Any, complexity: Any) -> Any:
        return self.misfit_loss(misfit)[0] + self.complexity_loss(complexity)[0]

    def loss_jet(self, misfit: Jet, complexity: Jet) -> Jet:
        first = misfit.then(*self.misfit_loss(misfit.value))
        return first.plus(complexity.then(*self.complexity_loss(complexity.value)))

    def score(self, loss: Any) -> Any:
        """Return V, M or U for a loss; for a likelihood with known σ², the loss over n."""
        if self.method == "ubre":
            return self.scale * loss / self.n
        if self.scale is not None:
            return loss / self.n
        power = np.exp(np.minimum(loss / self.n_effective, 600))
        return power * self.n if self.method == "gcv" else power / self.n

    def score_jet(self, loss: Jet) -> Jet:
        score = self.score(loss.value)
        if self.scale is not None:
            return loss.then(score, self.score(1.0), 0.0)
        return loss.then(score, score / self.n_effective, score / self.n_effective**2)

    def estimate_scale(self, rss: float, penalty: float, trace: float) -> float:
        """Return σ² from the residual sum of squares, the penalty Σ ‖f_i‖² / θ_i and tr A."""
        if self.scale is not None:
            return self.scale
        if self.is_likelihood:
            return (rss + penalty) / self.n_effective
        return rss / max(self.n - trace, 1e-12)
