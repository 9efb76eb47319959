"""The curves at which a term that reads whole curves is drawn, and the axes that they lie along."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ssanova._data.profiles import ColumnProfile
from ssanova._data.rows import Columns
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._plots.dimensions import Dimension
from ssanova._plots.labels import readable
from ssanova._plots.sample import Sample
from ssanova._spaces.signal import Signal, widths_at

VALUE, POSITION = "(value of the curve)", "(position in the curve)"  # the keys of two dimensions


@dataclass(frozen=True)
class Probe:
    """Curves of one variable that leave a ``reference`` at one of its positions, or at all of them.

    They go to a `VALUE` or, without that dimension, to the spike that has an area of one.
    """

    key: str
    positions: Array
    reference: float

    def curves(self, columns: Columns) -> Array:
        at = columns[POSITION][:, None] == self.positions if POSITION in columns else True
        value = columns[VALUE][:, None] if VALUE in columns else 1 / widths_at(self.positions)
        return np.where(at, value, np.full(len(self.positions), self.reference))


def _axis(label: str, key: str, low: float, high: float, observed: Array | None) -> Dimension:
    return Dimension(label, ColumnProfile("number", 0, low=low, high=high), observed, key)


def probes_of(
    fitted: FittedModel, key: str, name: str, sample: Sample | None
) -> Iterator[tuple[str, list[Dimension], Probe]]:
    """Yield the name, the axes and the probe of each view of a term."""
    design = fitted.design
    positions = cast(Signal, next(m.space for m in design.marginals if m.keys == (key,))).positions
    history = design.schema.histories.get(key)
    along = _axis(
        "lag" if history else "position", POSITION, positions.min(), positions.max(), None
    )
    if history is None:
        yield f"coefficient of {name}", [along], Probe(key, positions, 0.0)
        return
    now = fitted.profiles[history.columns[0]]
    observed = sample.points[key][:, 0] if sample else None
    exposure = _axis(readable(history.exposure.label), VALUE, now.low, now.high, observed)
    probe, reference = Probe(key, positions, now.mean), exposure.describe(now.mean)
    yield f"{name}, total against {reference}", [exposure], probe
    yield f"{name}, against {reference}", [exposure, replace(along, is_count=True)], probe
