"""The levels of a factor: finding them, matching them by label, and warning of likely mistakes."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing, warn

_NUMBER = re.compile(
    r"[<>~≤≥('=]?\"?\s*[-+−–]?\s*([$€£¥₹]|R\$|USD|EUR|GBP|CHF)?\s*[-+−–]?[.,]?\d[\d\s.,'’_]*"
    r"([eE][-+]?\d+)?\s*[%‰$€£¥)\"-]?"
)
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_DATE_FORMS = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?",  # 03/04/2021
    r"\d{4}[-/]\d\d|\d\d?/\d{4}|\d{4}[- ]?[QMW]\d\d?|\d{8}T\d+Z?|\d{4}年.*",  # 2021-04, 2021Q2
    r"\d\d?:\d\d(:\d\d([.,]\d+)?)?|-?\d+ days?,? \+?\d\d?:[\d:.]+",  # 12:30, 2 days 07:00:00
    rf"(\d\d?(st|nd|rd|th)?[-/. ]*)?{_MONTH}[-/ ,]*\d[\d, ]*((st|nd|rd|th),? \d+)?",  # 3 Apr 21
    rf"\d\d?[-/. ]+{_MONTH}|\d\d?[-/. ]+[^\W\d]{{3,10}}[-/. ]+\d{{4}}",  # 3-Apr, 3. März 2021
)
_DATE = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?({'|'.join(_DATE_FORMS)})([T ,].*)?",
    re.IGNORECASE,
)
_MEASUREMENT = re.compile(r"[-+−]?\d[\d.,]*\s*([^\d\s][^\d]{0,7})")
_POINT_ZERO = re.compile(r"(?<=\d)\.0(?=:|$)")  # as whole numbers are written from floats
_LONGEST_VALUE = 60  # characters of a text that are matched against the patterns
_MATCHED_VALUES = 2_000  # of a column's texts, which are ample to tell what most of them look like
_MOST_CODES = 12  # texts such as "5 mg" that may be the levels of a factor; more are measurements


def plain(value: Any) -> Any:
    """Return a level as a str, bool, int or float, with 1.0 as 1."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        value = float(value) if isinstance(value, float) else value  # an enum prints as its name
        return int(value) if float(value).is_integer() else float(str(value))  # type: ignore[arg-type]
    if isinstance(value, datetime):
        moment = pd.Timestamp(value)
        return str(moment.tz_convert("UTC") if moment.tz else moment).removesuffix(" 00:00:00")
    return str(value)


def label(level: Any) -> str:
    """Return the text by which a plain level is matched, whatever dtype carries it."""
    return str(int(level) if isinstance(level, bool) else level)


def sort_levels(levels: Sequence[Any]) -> list[Any]:
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def in_natural_order(levels: Sequence[Any], column: pd.Series) -> tuple[Any, ...]:
    """Return plain levels in the order of a column's categories, or else sorted."""
    declared = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else ()
    position = {label(plain(level)): code for code, level in enumerate(declared)}
    return tuple(sorted(sort_levels(levels), key=lambda level: position.get(label(level), 0)))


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
    found = found.categories[found.codes] if declared else found
    # Iterating an index would widen float32, and 0.1 would no longer be labelled 0.1.
    values = [plain(value) for value in (found.to_numpy() if found.dtype.kind == "f" else found)]
    ordered = values if declared else sort_levels(values)
    levels = list({label(value): value for value in ordered}.values())
    position = {label(level): code for code, level in enumerate(levels)}
    return np.array([position[label(value)] for value in values], dtype=np.intp)[codes], levels


def in_order(found: Sequence[Any], given: Any, name: str) -> list[Any]:
    """Return the levels that were found, in the order that the caller gave."""
    listed = [plain(level) for level in given] if pd.api.types.is_list_like(given) else []
    if not listed or len(set(map(label, listed))) < len(listed):
        raise SSANOVAError(f"In {name}, levels= must be a list that names each level once.")
    codes = match(found, listed)
    if omitted := [level for level, code in zip(found, codes, strict=True) if code is None]:
        raise SSANOVAError(f"In {name}, levels= lacks {listing(omitted)}. List every level.")
    return [listed[code] for code in sorted(set(codes))]  # type: ignore[index, type-var]


def match(found: Sequence[Any], levels: Sequence[Any]) -> list[int | None]:
    """Return the position of each value among the levels, by label; None where it has none."""
    known = {spell(level): code for spell in (str, label) for code, level in enumerate(levels)}

    def position(value: Any) -> int | None:
        spellings = str(value), label(plain(value)), _POINT_ZERO.sub("", str(value))
        return next((known[spelling] for spelling in spellings if spelling in known), None)

    return [position(value) for value in found]


def require_few(levels: Sequence[Any], name: str, are_groups: bool = False) -> None:
    """Refuse more levels than the limit for a factor, or for the groups of a random effect."""
    remedy = "Pool levels, or convert the column to numbers if that is what it holds."
    limit = _limits.GROUPS if are_groups else _limits.LEVELS
    _limits.require(len(levels), limit, f"Levels of {name}", remedy)


def _text_remedy(values: Sequence[Any]) -> str | None:
    """If these values look like numbers or dates left as text, show them and say what to do."""
    texts = [str(value).strip()[:_LONGEST_VALUE] for value in values]
    dates = [text for text in texts if _DATE.fullmatch(text)]
    numbers = [text for text in texts if _NUMBER.fullmatch(text) and not _DATE.fullmatch(text)]
    measured = [found for text in texts if (found := _MEASUREMENT.fullmatch(text))]
    if len(measured) > _MOST_CODES and len({found[1] for found in measured}) == 1:
        numbers = numbers or [found[0] for found in measured]
    alike = max(dates, numbers, key=len)
    if 2 * len(alike) <= len(texts):
        return None
    odd = sorted(set(texts) - set(alike))
    shown = listing(alike[:3]) + (f", along with {listing(odd, 3)}" if odd else "")
    if alike is dates:
        return f"dates left as text, such as {shown}. Convert them with pd.to_datetime(format=...)"
    return (
        f"numbers left as text, such as {shown}. Convert them with pd.to_numeric, or pass "
        "decimal=, thousands=, na_values= or skiprows= to read_csv"
    )


def refuse_text(values: Any, name: str, or_factor: bool = False) -> None:
    """Raise an error if these distinct values are numbers or dates left as text."""
    if remedy := _text_remedy(values[:: len(values) // _MATCHED_VALUES + 1]):
        factor = f" If it is a factor, write C({name}) or make it categorical." if or_factor else ""
        raise SSANOVAError(f"{name} holds {remedy}.{factor}")


def _folded(level: Any) -> str:
    """Return a level's label without case, spaces or invisible characters."""
    text = "".join(unicodedata.normalize("NFKC", label(level)).split())
    return "".join(filter(str.isprintable, text)).casefold()


def warn_of_doubts(levels: Sequence[Any], name: str) -> None:
    """Warn of levels that differ only in case, spaces or a last full stop, and of a blank one."""
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[_folded(level)].append(level)
    if blank := groups.pop("", None):
        warn(
            f"{name} has the blank level {listing(blank)}, which counts as a level. If it means a "
            "missing value, replace it with NaN."
        )
    if twins := [level for group in groups.values() if len(group) > 1 for level in group]:
        warn(
            f"{name} has levels that differ only in case or spaces: {listing(twins, 12)}. They "
            "are kept apart. To join them, use .str.strip().str.lower()."
        )
    stopped = [key for key in groups if key.endswith(".") and key[:-1] in groups]
    if twins := [groups[spelling][0] for key in stopped for spelling in (key[:-1], key)]:
        warn(
            f"{name} has levels that differ by a full stop at the end: {listing(twins, 12)}. They "
            "are kept apart. To join them, use .str.rstrip('.')."
        )


def warn_of_near_misses(unseen: Sequence[Any], levels: Sequence[Any], name: str) -> None:
    """Warn of new groups that may be known ones misspelt."""
    known = {_folded(level): level for level in levels}
    if near := [level for level in unseen if _folded(level) in known]:
        warn(
            f"{name} has new groups, {listing(near)}, that differ only in case or spaces from "
            f"{listing(known[_folded(level)] for level in near)} of the fit. They get the "
            "population value."
        )
