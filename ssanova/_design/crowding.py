"""Notice inputs that a far outlier crowds into a corner of their domain."""

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._messages import warn
from ssanova._spaces.spline import Spline

# Detail on a fraction h of a spline's domain is h^(2m - 1) of its kernel.
_FINEST_FOR_KERNELS = 1e-9
_FINEST_FOR_FEATURES = 1e-19
_FEWEST_VALUES = 12  # fewer distinct values have no fine detail to lose
_FAR = 1e3  # a range over that between the quartiles, which even a lognormal input seldom has


def far_inputs(data: Dataset) -> list[str]:
    """Return the numeric inputs that have values far beyond the spread of their other values."""
    summary, found = data.summary, []
    for key, variable in data.design.schema.variables.items():
        if key in summary.points and not variable.is_factor:
            x = np.unique(summary.points[key])
            spread = np.subtract(*np.quantile(x, [0.75, 0.25], method="lower"))
            if np.ptp(summary.extent.ranges[key]) > _FAR * spread > 0:
                found.append(variable.label)
    return found


def _interacting(data: Dataset) -> set[str]:
    """Return the inputs of the subspaces that are smooth in two or more marginals."""
    design = data.design
    smooth = [
        part.name
        for part in design.subspaces
        if sum(bool(design.marginals[index].space.decay) for index in part.marginals) > 1
    ]
    variables = design.schema.variables
    return {variables[key].label for key in design.keys(smooth) if key in variables}


def is_crowded(data: Dataset) -> bool:
    """Whether a far outlier or extreme skew puts a spline's detail below a kernel's rounding.

    Features keep twice the digits. This warns if even they are too few.
    """
    crowded = False
    for marginal in data.design.marginals:
        if not isinstance(spline := marginal.space, Spline):
            continue
        x = np.unique(marginal.values(data.summary.points))
        if len(x) < _FEWEST_VALUES or spline.periodic:
            continue
        half = np.min((u := spline.unit(x))[len(x) // 2 :] - u[: -(len(x) // 2)])
        detail = (2 * half) ** (2 * spline.m - 1)
        crowded |= bool(detail < _FINEST_FOR_KERNELS)
        if detail < _FINEST_FOR_FEATURES:
            name = data.design.schema.variables[marginal.keys[0]].label
            warn(
                f"Half the values of {name} lie within {half:.0e} of its domain, too close for the "
                "spline to tell apart, so the fit may be too smooth there. Remove far outliers "
                "(such as a code for 'missing'), or give it warp=True."
            )
    if crowded and (far := [name for name in far_inputs(data) if name in _interacting(data)]):
        warn(
            f"There are far outliers in {' and '.join(far)}, such as a code for 'missing'. An "
            "interaction is centred over the whole range of its inputs, so they distort it and "
            "slow the fit. Remove them, or transform the input."
        )
    return crowded
