"""Results for Dask frames, as lazy Series."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.intake import Outcome
from ssanova._data.partitions import Opaque, Partitions, Reader, fold_partitions, read_partitions
from ssanova._data.profiles import Profile, profiles_of
from ssanova._data.schema import Schema
from ssanova._design.dataset import Dataset
from ssanova._design.design import Selection
from ssanova._engines.posterior import linear_predictor
from ssanova._fitting.estimation import Estimate
from ssanova._inference.targets import Points, values_at
from ssanova._messages import SSANOVAError
from ssanova._results.observed import Observed


def _by_partition(frame: Any, function: Any) -> Any:
    meta = pd.Series(np.empty(0), frame._meta.index)
    return frame.map_partitions(Opaque(function), meta=meta)


def _predict(
    partition: pd.DataFrame, estimate: Estimate, selection: Selection, which: str
) -> pd.Series:
    points = Points.of(estimate.posterior.design, partition, selection)
    target = values_at(estimate, points, selection, which)
    return pd.Series(target.spread(target.link.mean(target.estimate)), partition.index)


def predict_lazily(estimate: Estimate, frame: Any, selection: Selection, which: str) -> Any:
    predict = partial(_predict, estimate=estimate, selection=selection, which=which)
    predict(frame._meta)  # so that a missing column is reported now, not at compute()
    design = estimate.posterior.design
    return _by_partition(frame[design.schema.columns(design.keys(selection))], predict)


def _fitted(usable: pd.DataFrame, reader: Reader, estimate: Estimate, residuals: bool) -> pd.Series:
    if not len(usable):
        return pd.Series(np.empty(0), usable.index)
    rows = reader.rows(usable)
    mean = estimate.family.link.mean(linear_predictor(estimate.posterior, rows))
    return pd.Series(rows.y - mean if residuals else mean, usable.index)


def _profiles(partition: pd.DataFrame, reader: Reader) -> dict[str, Profile] | None:
    return profiles_of(usable, reader.schema) if len(usable := reader.usable(partition)) else None


def _join_profiles(a: dict[str, Profile], b: dict[str, Profile]) -> dict[str, Profile]:
    return {name: profile + b[name] for name, profile in a.items()}


@dataclass(frozen=True)
class LazyRows:
    """What the results ask of the rows of a Dask frame."""

    source: Partitions

    def usable_frame(self) -> Any:
        frame = self.source.frame
        return frame.map_partitions(Opaque(self.source.reader.usable), meta=frame._meta)

    def fitted(self, estimate: Estimate, residuals: bool) -> Any:
        fitted = partial(_fitted, reader=self.source.reader, estimate=estimate, residuals=residuals)
        return _by_partition(self.usable_frame(), fitted)

    def profiles(self) -> dict[str, Profile]:
        reader = self.source.reader
        found = fold_partitions(
            self.source.frame, partial(_profiles, reader=reader), _join_profiles
        )
        for variable in reader.schema.variables.values():
            # Partitions meet the levels in no particular order; the variable has the model's.
            own = found[variable.columns[0]]
            if variable.is_factor and set(own.levels) == set(variable.levels):
                found[variable.columns[0]] = replace(own, levels=variable.levels)
        return found


def observe_lazily(
    frame: Any, schema: Schema, outcome: Outcome, arrays: dict[str, Any], operator: Any
) -> tuple[Observed, int, int]:
    """Read a Dask frame. Also count the rows that lack a value, and those without weight."""
    if arrays or operator is not None:
        raise SSANOVAError(
            "Dask data do not support operator=, response= or an array of weights=. Name the "
            "response in the formula, and a column as weights=."
        )
    source, census = read_partitions(frame, schema, outcome)
    data = Dataset.of(source.reader.schema, source)
    observed = Observed(data, source.reader.outcome, None, LazyRows(source))
    return observed, census.absent, census.total - census.absent - census.usable
