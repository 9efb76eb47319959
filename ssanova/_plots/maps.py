"""Whether a plane is a map, on which a distance should look the same in every direction."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssanova._data.schema import Schema
from ssanova._design.design import Design
from ssanova._messages import SSANOVAError
from ssanova._plots.dimensions import Dimension
from ssanova._spaces.knots import Radial

# Times as long as it is wide. A narrower map would be thinner than one of its own tick labels.
_LONGEST = 20


def aspect_of(design: Design, axes: Sequence[Dimension]) -> float | None:
    """Return matplotlib's aspect if the axes are coordinates of one isotropic space."""
    if any(axis.profile.kind != "number" or axis.logarithmic for axis in axes):
        return None
    for marginal in design.marginals:
        if isinstance(marginal.space, Radial) and marginal.space.is_isotropic:
            across, up = (_unit(design.schema, marginal.keys, axis) for axis in axes)
            width, height = (axis.profile.high - axis.profile.low for axis in axes)
            sides = across * width, up * height
            if max(sides) < _LONGEST * min(sides):
                return up / across
    return None


def _unit(schema: Schema, keys: Sequence[str], axis: Dimension) -> float:
    """Return the length of an axis's unit in the coordinate that is linear in it, or else zero."""
    if axis.key:
        return float(axis.key in keys)
    for variable in (schema.variables[key] for key in keys):
        if variable.columns == (axis.label,) and not variable.names:
            x = axis.grid(5)
            try:
                steps = np.diff(variable.encode(pd.DataFrame({axis.label: x}), schema.context))
            except SSANOVAError:  # it is undefined between the data's values
                continue
            if steps[0] and np.allclose(steps, steps[0], atol=0):
                return float(abs(steps[0] / (x[1] - x[0])))
    return 0.0
