"""Notice inputs that a far outlier crowds into a corner of their domain."""

from collections.abc import Iterator

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._messages import warn
from ssanova._spaces.spline import Spline

# Detail on a fraction h of a spline's domain is h^(2m - 1) of its kernel.
_FINEST_FOR_KERNELS = 1e-9
_FINEST_FOR_FEATURES = 1e-19
_FEWEST_VALUES = 12  # fewer distinct values have no fine detail to lose


def _details(data: Dataset) -> Iterator[tuple[str, float, float]]:
    """Yield each spline's input, the share of its domain with half its values, and that detail."""
    for marginal in data.design.marginals:
        if not isinstance(spline := marginal.space, Spline) or spline.periodic:
            continue
        if len(x := np.unique(marginal.values(data.summary.points))) >= _FEWEST_VALUES:
            half = np.min(x[len(x) // 2 :] - x[: -(len(x) // 2)]) / (spline.upper - spline.lower)
            name = data.design.schema.variables[marginal.keys[0]].label
            yield name, half, (2 * half) ** (2 * spline.m - 1)


def crowded_inputs(data: Dataset) -> list[str]:
    """Return inputs whose detail a far value or extreme skew puts below a kernel's rounding."""
    return [name for name, _, detail in _details(data) if detail < _FINEST_FOR_KERNELS]


def is_crowded(data: Dataset) -> bool:
    """Whether there is such an input. Features keep twice the digits; warn if even they are few."""
    found = list(_details(data))
    for name, half, detail in found:
        if detail < _FINEST_FOR_FEATURES:
            warn(
                f"Half the values of {name} lie within {half:.0e} of its domain, too close for the "
                "spline to tell apart, so the fit may be too smooth there. Remove far outliers "
                "(such as a code for 'missing'), or transform it."
            )
    return any(detail < _FINEST_FOR_KERNELS for *_, detail in found)
