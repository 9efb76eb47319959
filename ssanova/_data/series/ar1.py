"""How users ask for autocorrelated errors."""

import datetime
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssanova._arguments import positive
from ssanova._messages import SSANOVAError


@dataclass(frozen=True)
class AR1:
    """Errors that correlate as ``rho ** (abs(t - u) / step)`` between the times t and u of a group.

    Pass it to `SSANOVA` as ``errors=``. The times may have gaps or be irregular, and the rows may
    come in any order, except that those of a Dask frame must be sorted by group and time.

    With any family but the Gaussian, the errors are a latent Gaussian process in the linear
    predictor, and ``hyperparams`` has its variance too. Rows at one time then share its value.

    Parameters
    ----------
    time : str
        A column of numbers, dates or durations.
    by : str or list of str, optional
        The columns that name the groups. Errors in different groups are independent.
    rho : float, optional
        The correlation one step apart. By default it is estimated with the smoothing parameters.
        It can be negative only if every gap between neighbours is a whole number of steps.
    step : float, str or timedelta, optional
        By default, the median gap between neighbours. For dates it is a duration, such as
        ``"7D"``, or a number of days.
    nugget : bool
        For a Gaussian response, add independent errors to the process, such as those of measuring
        it. Rows may then share a time.

    Examples
    --------
    >>> import ssanova
    >>> from statsmodels.datasets import nile
    >>> data = nile.load_pandas().data
    >>> result = ssanova.SSANOVA("volume ~ year", data, errors=ssanova.AR1("year")).fit()
    >>> rho = result.hyperparams.loc["rho"]
    """

    __module__ = "ssanova"

    time: str
    by: Any = None
    _: KW_ONLY
    rho: float | None = None
    step: Any = None
    nugget: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.time, str):
            raise SSANOVAError(f"AR1 takes the name of the time column, not {_brief(self.time)}.")
        if isinstance(self.by, list | tuple):
            object.__setattr__(self, "by", tuple(self.by))
        if not all(isinstance(name, str) for name in self._groups):
            raise SSANOVAError(
                f"AR1's by= takes the name of a column or a list of them, not {_brief(self.by)}."
            )
        if self.time in self._groups:
            raise SSANOVAError(f"{self.time!r} is AR1's time, so it cannot be in by= too.")
        rho = self.rho
        if rho is not None and (isinstance(rho, bool) or not isinstance(rho, Real)):
            raise SSANOVAError(f"AR1's rho= must be a number, not {_brief(rho)}.")
        if rho is not None and not abs(rho) < 1:
            raise SSANOVAError(
                f"AR1's rho= is a correlation, so it must lie strictly between -1 and 1, not "
                f"{rho}. Leave it out to have it estimated."
            )
        if self.step is not None:
            positive("AR1's step=", self._step)
        if not isinstance(self.nugget, bool | np.bool_):
            raise SSANOVAError(f"AR1's nugget= must be True or False, not {_brief(self.nugget)}.")
        object.__setattr__(self, "nugget", bool(self.nugget))

    def __repr__(self) -> str:
        by = list(self.by) if isinstance(self.by, tuple) else self.by
        given = {"by": by, "rho": self.rho, "step": self.step, "nugget": self.nugget or None}
        options = (f", {name}={value!r}" for name, value in given.items() if value is not None)
        return f"AR1({self.time!r}{''.join(options)})"

    @property
    def _groups(self) -> tuple[str, ...]:
        return () if self.by is None else self.by if isinstance(self.by, tuple) else (self.by,)

    @property
    def _step_is_duration(self) -> bool:
        return isinstance(self.step, str | datetime.timedelta | np.timedelta64 | pd.DateOffset)

    @property
    def _step(self) -> Any:
        """The step as a number, which for a duration counts days."""
        if not self._step_is_duration:
            return self.step
        try:
            if isinstance(self.step, str) and not any(c.isalpha() or c == ":" for c in self.step):
                raise ValueError("it has no unit")
            return pd.Timedelta(self.step) / pd.Timedelta(days=1)
        except ValueError as error:
            raise SSANOVAError(
                f"AR1's step={self.step!r} is not a duration of fixed length, such as '7D': {error}"
            ) from None


def _brief(value: Any) -> str:
    return f"a {type(value).__name__}" if hasattr(value, "shape") else repr(value)[:60]
