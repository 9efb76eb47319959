"""Link functions, in forms that stay finite for any linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ssanova._linalg import Array

_Function = Callable[[Array], Array]

_INVERSE_STEP = 0.005  # in η, at which a line interpolates the link of ratings to 1e-6


class Formulas(NamedTuple):
    """A link, and the functions of an η that lies within its ``limits``."""

    link: _Function
    mean: _Function
    slope: _Function  # dμ/dη
    log_slope: _Function  # the derivative of log dμ/dη
    limits: tuple[float, float]  # of η; beyond them μ is at the end of its range, to rounding


_LINKS = {
    "logit": Formulas(
        special.logit, special.expit, lambda e: 0.25 / np.cosh(e / 2) ** 2,
        lambda e: -np.tanh(e / 2), (-30, 30),
    ),
    "probit": Formulas(
        special.ndtri, special.ndtr, lambda e: np.exp(-e * e / 2) / np.sqrt(2 * np.pi),
        np.negative, (-7.3, 7.3),
    ),
    "cloglog": Formulas(
        lambda m: np.log(-np.log1p(-m)), lambda e: -np.expm1(-np.exp(e)),
        lambda e: np.exp(e - np.exp(e)), lambda e: -np.expm1(e), (-30, 3.4),
    ),
    "loglog": Formulas(
        lambda m: -np.log(-np.log(m)), lambda e: np.exp(-np.exp(-e)),
        lambda e: np.exp(-e - np.exp(-e)), lambda e: np.expm1(-e), (-3.4, 30),
    ),
    "cauchy": Formulas(
        lambda m: np.tan(np.pi * (m - 0.5)), lambda e: np.arctan(e) / np.pi + 0.5,
        lambda e: 1 / (np.pi * (1 + e * e)), lambda e: -2 * e / (1 + e * e), (-1e12, 1e12),
    ),
    "logit above one": Formulas(
        lambda m: special.logit(m - 1), lambda e: 1 + special.expit(e),
        lambda e: 0.25 / np.cosh(e / 2) ** 2, lambda e: -np.tanh(e / 2), (-30, 30),
    ),
    "log": Formulas(np.log, np.exp, np.exp, np.ones_like, (-150, 150)),
    "identity": Formulas(np.positive, np.positive, np.ones_like, np.zeros_like, (-np.inf, np.inf)),
}  # fmt: skip


@dataclass(frozen=True)
class Link:
    """A link of the table above, or "power" for η = μ^power."""

    name: str
    power: float = 1.0

    @property
    def label(self) -> str:
        if self.name != "power":
            return self.name
        return {-1.0: "inverse", 0.5: "sqrt"}.get(self.power, f"power {self.power:g}")

    @property
    def has_units(self) -> bool:
        """Whether η scales with the response, where a logit or a logarithm only shifts."""
        return self.name in ("identity", "power")

    @property
    def formulas(self) -> Formulas:
        if self.name != "power":
            return _LINKS[self.name]
        p, q = self.power, 1 / self.power
        tiny = 1e-50 ** min(abs(p), 1)
        return Formulas(
            lambda m: m**p,
            lambda e: e**q,
            lambda e: q * e ** (q - 1),
            lambda e: (q - 1) / e,
            (tiny, np.inf),
        )

    def clipped(self, eta: Array) -> Array:
        return eta if self.name == "identity" else eta.clip(*self.formulas.limits)

    def of(self, mean: Array) -> Array:
        return self.formulas.link(mean)

    def mean(self, eta: Array) -> Array:
        return self.formulas.mean(self.clipped(eta))

    def slope(self, eta: Array) -> Array:
        return self.formulas.slope(self.clipped(eta))

    def log_slope(self, eta: Array) -> Array:
        return self.formulas.log_slope(self.clipped(eta))


@dataclass(frozen=True)
class MeanScore(Link):
    """The link of ratings: their mean score is the least, plus each rise times its probability."""

    cuts: tuple[float, ...] = ()
    scores: tuple[float, ...] = ()

    def _sum(self, eta: Array, term: _Function) -> Array:
        rises = zip(np.diff(self.scores), self.cuts, strict=True)
        return np.asarray(sum(rise * term(eta - cut) for rise, cut in rises))

    def _inverse(self, mean: Array) -> Array:
        """Interpolate in the log odds of the mean's place in its range, which is nearly linear."""
        reach = _LINKS["logit"].limits[1]
        eta = np.arange(self.cuts[0] - reach, self.cuts[-1] + reach, _INVERSE_STEP)
        odds = self._sum(eta, special.expit) / self._sum(eta, lambda e: special.expit(-e))
        with np.errstate(divide="ignore"):
            above, below = (np.log(np.abs(mean - self.scores[end])) for end in (0, -1))
        return np.interp(above - below, np.log(odds), eta)

    @property
    def formulas(self) -> Formulas:
        logit = _LINKS["logit"]
        return Formulas(
            self._inverse,
            lambda e: self.scores[0] + self._sum(e, logit.mean),
            lambda e: self._sum(e, logit.slope),
            lambda e: self._sum(e, lambda x: logit.slope(x) * logit.log_slope(x)) / self.slope(e),
            (self.cuts[0] + logit.limits[0], self.cuts[-1] + logit.limits[1]),
        )
