"""Predictions and residuals at the rows of a Dask frame, as lazy Series. This imports Dask."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.partitioned.partitions import Opaque, Partitions
from ssanova._design.design import Selection
from ssanova._design.observed import LazyRows
from ssanova._engines.posterior import linear_predictor
from ssanova._fitting.estimate import Estimate
from ssanova._inference.predictions.functionals import Points, values_at
from ssanova._inference.residuals.row_measures import RowMeasure
from ssanova._supported import require_supported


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
    """Return the sum of the selected parts at each row of the frame, on the scale ``which``."""
    histories = estimate.posterior.design.schema.histories
    require_supported({"lags": bool(histories), "dask": True})
    predict = partial(_predict, estimate=estimate, selection=selection, which=which)
    predict(frame._meta)  # so that a missing column is reported now, not at compute()
    design = estimate.posterior.design
    return _by_partition(frame[design.columns_read(selection)], predict)


def _measure(
    usable: pd.DataFrame, source: Partitions, estimate: Estimate, measure: RowMeasure
) -> pd.Series:
    """Return a measure of each row of one partition, which is read as it was for the fit."""
    if not len(usable):
        return pd.Series(np.empty(0), usable.index)
    rows = source.reader.rows(usable)
    for change in source.changes:
        rows = change(rows)
    rows = rows.at(linear_predictor(estimate.posterior, rows))
    return pd.Series(measure(estimate, rows), usable.index)


def measure_lazily(estimate: Estimate, rows: LazyRows, measure: RowMeasure) -> Any:
    """Return a measure of each row that the fit used."""
    of_partition = partial(
        _measure, source=replace(rows.source, frame=None), estimate=estimate, measure=measure
    )
    return _by_partition(rows.usable_frame(), of_partition)
