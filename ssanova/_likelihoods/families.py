"""Response distributions, and the weighted least-squares approximation to their likelihoods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from ssanova._likelihoods import links
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose

# The default link, and the coefficients of μ⁰, μ¹ and μ² in the variance.
_FAMILIES = {
    "gaussian": ("identity", (1, 0, 0)),
    "binomial": ("logit", (0, 1, -1)),
    "poisson": ("log", (0, 1, 0)),
    "gamma": ("log", (0, 0, 1)),
    "negativebinomial": ("log", (0, 1, 0)),
}
_CANONICAL = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}
_LEAST_CURVATURE = 1e-3  # of the expected
_LONGEST_STEP = 1e6  # of a logit or a logarithm


@dataclass(frozen=True)
class Family:
    """A distribution with a link. The negative binomial has the variance μ + dispersion μ²."""

    name: str
    link: Link
    dispersion: float = 0.0
    estimates_dispersion: bool = False

    @property
    def is_linear(self) -> bool:
        """Whether one least-squares fit is the whole answer."""
        return self.name == "gaussian" and self.link.name == "identity"

    @property
    def is_canonical(self) -> bool:
        return (self.name, self.link.name) in _CANONICAL

    @property
    def scale(self) -> float | None:
        """The scale, if the family fixes it."""
        return None if self.name in ("gaussian", "gamma") else 1.0

    def variance(self, mean: Array) -> Array:
        constant, linear, square = _FAMILIES[self.name][1]
        return constant + mean * (linear + (square + self.dispersion) * mean)

    def variance_slope(self, mean: Array) -> Array:
        _, linear, square = _FAMILIES[self.name][1]
        return linear + 2 * (square + self.dispersion) * mean

    def check_response(self, lowest: float, highest: float, label: str) -> None:
        if self.name == "binomial" and (lowest < 0 or highest > 1):
            wanted = "0 or 1, two labels, a proportion, or successes + failures"
        elif self.name == "gamma" and lowest <= 0:
            wanted = "positive"
        elif self.name != "gaussian" and lowest < 0:
            wanted = "counts of zero or more"
        elif self.name == "gaussian" and not self.is_linear and highest <= 0:
            wanted = f"mostly positive under the {self.link.label} link"
        else:
            return
        raise SSANOVAError(
            f"The response {label} runs from {lowest:g} to {highest:g}, but for the {self.name} "
            f"family it must be {wanted}."
        )

    def admits(self, eta: Array) -> bool:
        """Whether every mean is one that the distribution can have."""
        if self.link.name == "power" and eta.min() <= 0:
            return False
        ends = self.link.mean(np.array([eta.min(), eta.max()]))
        return bool(np.all(self.variance(ends) > 0) and (self.name == "gaussian" or ends.min() > 0))

    def deviance(self, y: Array, mean: Array) -> Array:
        """Return each observation's deviance at unit weight."""
        if self.name == "gaussian":
            return (y - mean) ** 2
        if self.name == "gamma":
            return 2 * ((y - mean) / mean - np.log(y / mean))
        if self.name == "binomial":
            return 2 * (xlogy(y, y / mean) + xlogy(1 - y, (1 - y) / (1 - mean)))
        if not self.dispersion:
            return 2 * (xlogy(y, y / mean) - (y - mean))
        size = 1 / self.dispersion
        return 2 * (xlogy(y, y / mean) - (y + size) * (np.log1p(y / size) - np.log1p(mean / size)))

    def deviance_at(self, y: Array, eta: Array) -> Array:
        """Return ``deviance`` at η, continued along its tangent where the link is clipped."""
        mean, beyond = self.link.mean(eta), eta - self.link.clipped(eta)
        if not beyond.any():
            return self.deviance(y, mean)
        return self.deviance(y, mean) - 2 * beyond * (y - mean) * self.link.slope(
            eta
        ) / self.variance(mean)

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        """Return each observation's log likelihood at μ = y."""
        if self.name == "gaussian":
            return -np.log(2 * np.pi * scale / weights) / 2
        if self.name == "gamma":
            shape = weights / scale
            # Stirling's series, where the exact terms would cancel.
            exact = shape * np.log(shape) - shape - gammaln(shape)
            series = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape)
            return np.where(shape < 1e4, exact, series) - np.log(y)
        if self.name == "binomial":
            hits, misses = weights * y, weights * (1 - y)
            ways = gammaln(weights + 1) - gammaln(hits + 1) - gammaln(misses + 1)
            return ways + xlogy(hits, y) + xlogy(misses, 1 - y)
        if not self.dispersion:
            return weights * (xlogy(y, y) - y - gammaln(y + 1))
        size = 1 / self.dispersion
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return weights * (ways + xlogy(y, y / (y + size)) - size * np.log1p(y / size))

    def information(self, eta: Array, y: Array | None = None) -> Array:
        """Return the curvature of half the deviance in η: expected or, given y, observed."""
        mean, slope = self.link.mean(eta), self.link.slope(eta)
        variance = self.variance(mean)
        expected = slope * slope / variance
        if y is None or self.is_canonical:
            return expected
        twist = self.variance_slope(mean) / variance - self.link.bend(eta) / slope
        return expected * np.maximum(1 + (y - mean) * twist, _LEAST_CURVATURE)

    def working(self, y: Array, eta: Array, observed: bool) -> tuple[Array, Array]:
        """Return the response and weights of the quadratic approximation at η."""
        mean, weights = self.link.mean(eta), self.information(eta, y if observed else None)
        score = (y - mean) * self.link.slope(eta) / self.variance(mean)
        if self.link.name not in ("identity", "power"):
            # Where the mean is nearly impossible, Newton's step would be astronomical.
            weights = np.maximum(weights, np.abs(score) / _LONGEST_STEP)
        return eta + score / weights, weights


def as_family(given: Any) -> Family:
    """Read a family's name, or a statsmodels family."""
    if isinstance(given, str):
        name = "".join(filter(str.isalpha, given)).lower()
        name = {"nb": "negativebinomial", "negbin": "negativebinomial", "normal": "gaussian"}.get(
            name, name
        )
        name = choose("family", name, _FAMILIES)
        spread = name == "negativebinomial"
        return Family(name, Link(_FAMILIES[name][0]), 0.1 * spread, spread)
    given = given() if isinstance(given, type) and hasattr(given, "links") else given
    # Class names, as statsmodels' Probit and CLogLog are subclasses of Logit.
    name, link = type(given).__name__.lower(), getattr(given, "link", None)
    if name not in _FAMILIES or link is None:
        raise SSANOVAError(
            f"The family {type(given).__name__} is not supported. Use {', '.join(_FAMILIES)}."
        )
    dispersion = float(given.alpha) if name == "negativebinomial" else 0.0
    power, link_name = getattr(link, "power", None), type(link).__name__.lower()
    if power:
        return Family(
            name, Link("identity") if power == 1 else Link("power", float(power)), dispersion
        )
    if link_name not in links.NAMES or (name != "binomial" and link_name != "log"):
        raise SSANOVAError(
            f"The {type(link).__name__} link is not supported for the {name} family."
        )
    return Family(name, Link(link_name), dispersion)


def to_statsmodels(family: Family) -> Any:
    from statsmodels.genmod import families

    def named(module: Any, name: str) -> Any:
        return next(
            value for key, value in vars(module).items() if key[0].isupper() and key.lower() == name
        )

    link = named(families.links, family.link.name)
    link = link(family.link.power) if family.link.name == "power" else link()
    extra = {"alpha": family.dispersion} if family.name == "negativebinomial" else {}
    return named(families, family.name)(link, check_link=False, **extra)
