"""Whether a Tweedie's scale has stuck at the step between counts, and so misses their dispersion.

Near the power 1 the density has a spike at each multiple of the scale. The likelihood of counts
then has a false maximum with a spike on each count, however much or little they vary.
"""

from ssanova._inference.checks.check import LEVEL, Check
from ssanova._inference.checks.dispersion import Dispersion
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.families.tweedie import Tweedie

_SPIKY_POWER = 1.1  # below which the first spikes stand apart
_RATIO = 1.2  # of the variances, either way, which puts the standard errors out by a tenth


def stuck_scale(fitted: FittedModel) -> Check | None:
    """Compare the scale of a spiky Tweedie with Pearson's estimate of it."""
    estimate = fitted.estimate
    if not isinstance(family := estimate.family, Tweedie) or family.power >= _SPIKY_POWER:
        return None
    found = Dispersion.of(fitted.with_eta, family, family.own_scale, estimate.trace)
    if found is None:
        return None
    pvalue = 2 * min(found.pvalue, 1 - found.pvalue)
    if pvalue >= LEVEL or 1 / _RATIO < found.ratio < _RATIO:
        return Check(found.ratio, pvalue)
    advice = (
        f"The responses vary {found.ratio:.2g} times as much as the Tweedie's scale says, so the "
        "standard errors are wrong. Its scale sticks at the step between counts or other whole "
        "numbers. Use family='quasipoisson'"
    )
    more = " or family='negativebinomial'." if found.ratio > 1 else "."
    return Check(found.ratio, pvalue, advice + more, is_serious=True)
