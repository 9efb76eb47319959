"""The observations behind a fit, for the results that need them."""

from dataclasses import dataclass
from typing import Any

from ssanova._data.intake import Outcome, Table
from ssanova._design.dataset import Dataset
from ssanova._messages import SSANOVAError


@dataclass(frozen=True)
class Observed:
    """The rows, with either their table in memory or the Dask frame that they come from."""

    data: Dataset
    outcome: Outcome
    table: Table | None
    lazy: Any = None

    def in_memory(self, asked: str) -> Table:
        if self.table is None:
            raise SSANOVAError(
                f"{asked} does not support the rows of a Dask frame. Pass a pandas frame where "
                "it takes one, or fit to data.compute()."
            )
        return self.table
