"""Read the clusters that ``fit(groups=...)`` names."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ssanova._data.intake import Table
from ssanova._data.tables.frames import incomplete, per_row, select
from ssanova._data.tables.labels import factorize
from ssanova._messages import SSANOVAError


def snapshot(data: Any) -> Any:
    """Return a table that keeps its rows if the caller sorts or drops them. No value is copied."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    return dict(data) if isinstance(data, dict) else data


def with_clusters(table: Table, data: Any, groups: Any) -> tuple[Table, str]:
    """Return the table with the cluster of each row, and a name for the clusters.

    ``groups`` is one or more columns of the caller's data, or a value for each of its rows.
    """
    names = [groups] if isinstance(groups, str) else groups
    is_list = isinstance(names, list | tuple) and 0 < len(names) < len(table.kept)
    if is_list and all(isinstance(name, str) for name in names):
        frame, label = select(data, list(dict.fromkeys(names))), ", ".join(names)
    else:
        index = data.index if isinstance(data, pd.DataFrame) else None
        frame, label = per_row(groups, "groups=", len(table.kept), index).to_frame(), "groups="
    if (absent := incomplete(frame := frame[table.kept])).any():
        raise SSANOVAError(
            f"{label} is missing in {absent.sum():,} of the rows of the fit. Give each a cluster, "
            "or drop them."
        )
    codes, levels = factorize(tuple(column for _, column in frame.items()), label)
    if len(levels) < 2:
        raise SSANOVAError(f"{label} has only one cluster, and their variance needs several.")
    return replace(table, clusters=codes), label
