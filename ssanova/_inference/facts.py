"""What a fit reports about the caller's data, beyond what its rows hold."""

from dataclasses import dataclass
from typing import Any

from ssanova._data.series.neighbours import Series

# The names of the response in a model of the error variance, as variance= and varying= ask for it.
VARIANCE, SCALE = "the error variance", "the scale"
PREFIXES = {VARIANCE: "variance", SCALE: "scale"}  # which begin the names of its terms


@dataclass(frozen=True)
class Facts:
    """A description of the data that a model was fitted to.

    Attributes
    ----------
    response : the response's name.
    success : the label that counts as a success, if the response has two labels.
    absent, weightless : how many rows were dropped for missing values, and for zero weight.
    series : the times and groups of the errors, if they are correlated.
    cases : the number of the caller's rows, where the fit is to nodes in their place.
    events : the number of events, in a survival model.
    sampling : the column of any sampling weights.
    """

    response: str
    success: Any
    absent: int
    weightless: int
    series: Series | None = None
    cases: int | None = None
    events: int | None = None
    sampling: str | None = None

    def of_predictor(self, name: str) -> "Facts":
        """Return the facts of a further predictor, whose name stands in for the response's."""
        return Facts(name, None, self.absent, self.weightless)

    @property
    def is_sampled(self) -> bool:
        return self.sampling is not None

    @property
    def is_variance(self) -> bool:
        return self.response in PREFIXES
