"""The levels of a factor: finding them, matching them by label, and doubting them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing, warn

_NUMBER = re.compile(
    r"[<>~≤≥(]?\s*[-+−]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d\s.,'’_]*([eE][-+]?\d+)?\s*[%‰$€£¥)-]?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{4}}[-/]\d\d|\d\d?/\d{{4}}|\d\d?:\d\d(:\d\d)?"
    rf"|(\d\d?[-/. ]+)?{_MONTH}[-/ ,]+\d[\d, ]*)([T ].*)?",
    re.IGNORECASE,
)
_MEASUREMENT = re.compile(r"[-+−]?\d[\d.,]*\s*([^\d\s][^\d]{0,7})")


def plain(value: Any) -> Any:
    """Return a level as a str, bool, int or float, with 1.0 as 1."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        return int(value) if float(value).is_integer() else float(str(value))  # type: ignore[arg-type]
    return str(value)


def label(level: Any) -> str:
    """Return the text by which a plain level is matched, whatever dtype carries it."""
    return str(int(level) if isinstance(level, bool) else level)


def sort_levels(levels: Sequence[Any]) -> list[Any]:
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def factorize(column: pd.Series | tuple[pd.Series, ...], name: str) -> tuple[Array, list[Any]]:
    """Return codes, and the plain levels that occur in their natural order.

    Several columns give the combinations of their levels.
    """
    if isinstance(column, tuple):
        codes, levels = factorize(column[0], name)
        for other in column[1:]:
            inner, names = factorize(other, name)
            pairs, codes = np.unique(codes * len(names) + inner, return_inverse=True)
            outer = [str(level).replace(":", "\\:") for level in map(label, names)]
            levels = [f"{label(levels[p // len(names)])}:{outer[p % len(names)]}" for p in pairs]
        return codes, levels
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        codes, found = pd.factorize(column, sort=declared)
    except TypeError:
        raise SSANOVAError(f"{name} holds lists or other objects that cannot be levels.") from None
    values = [plain(value) for value in found]
    levels = list(
        {label(value): value for value in (values if declared else sort_levels(values))}.values()
    )
    position = {label(level): code for code, level in enumerate(levels)}
    return np.array([position[label(value)] for value in values], dtype=np.intp)[codes], levels


def require_few(levels: Sequence[Any], name: str) -> None:
    remedy = "Pool levels, or convert the column to numbers if that is what it holds."
    _limits.require(len(levels), _limits.LEVELS, f"Levels of {name}", remedy)


def text_remedy(values: Sequence[Any]) -> str | None:
    """If these values look like numbers or dates left as text, show them and say what to do."""
    texts = [str(value).strip() for value in values]
    dates = [text for text in texts if _DATE.fullmatch(text)]
    numbers = [text for text in texts if _NUMBER.fullmatch(text) and not _DATE.fullmatch(text)]
    measured = [found for text in texts if (found := _MEASUREMENT.fullmatch(text))]
    if len(measured) > 12 and len({found[1] for found in measured}) == 1:
        numbers = numbers or [found[0] for found in measured]
    alike = max(dates, numbers, key=len)
    if 2 * len(alike) <= len(texts):
        return None
    odd = sorted(set(texts) - set(alike))
    shown = listing(alike[:3]) + (f", along with {listing(odd, 3)}" if odd else "")
    if alike is dates:
        return f"dates left as text, such as {shown}. Convert them with pd.to_datetime"
    return (
        f"numbers left as text, such as {shown}. Convert them with pd.to_numeric, or pass "
        "decimal=, thousands= or na_values= to read_csv"
    )


def warn_of_near_twins(levels: Sequence[Any], name: str) -> None:
    """Warn of levels that differ only in case or in spaces."""
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[" ".join(level.split()).casefold()].append(level)
    twins = [level for group in groups.values() if len(group) > 1 for level in group]
    if twins:
        warn(
            f"{name} has levels that differ only in case or spaces: {listing(twins, 12)}. They "
            "are kept apart. To join them, use .str.strip().str.lower()."
        )
