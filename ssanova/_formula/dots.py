"""Write out ``.``, which stands for every column that a formula does not use otherwise."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from ssanova._formula.names import column_name, identifier, to_code, to_text, without_strings
from ssanova._messages import SSANOVAError

DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?!\w|\s*\(|\s*=(?!=))")  # but no function or keyword
_IN_Q = re.compile(r"""\bQ\((["'])(.*?)\1\)""")
_SIGNAL = re.compile(r"\bsignal\(\s*(?:(\w+)|\[(.*?)\])", re.DOTALL)
_QUOTED = re.compile(r"""(["'])(.*?)\1""")
_BRACKET = re.compile(r"[\w.]*\(|\)")


def columns_in(code: str) -> set[str]:
    """Return the names in some code that may be columns."""
    names = map(column_name, _NAME.findall(without_strings(code)))
    return {*names, *(name for _, name in _IN_Q.findall(code))}


def in_signals(text: str, context: Mapping[str, Any]) -> list[Any]:
    """Return the columns that ``signal()`` names in quotes, or by a list in the context."""
    found = []
    for name, written in _SIGNAL.findall(text):
        found += [column for _, column in _QUOTED.findall(written)]
        found += list(context[name]) if isinstance(context.get(name), Iterable) else []
    return found


def other_columns(text: str, header: Collection[Any], taken: Collection[Any]) -> list[str]:
    """Return the columns that neither appear in a formula nor are ``taken`` for another use."""
    used = columns_in(to_code(text)) | {*taken}
    if found := [name for name in header if isinstance(name, str) and name not in used]:
        return found
    raise SSANOVAError(
        f"In {text[:200]!r}, '.' stands for the other columns, and the data have none with a name."
    )


def _operand_about(masked: str, place: int) -> tuple[int, int]:
    """Return the ends of the outermost call that holds a dot, or else those of the dot."""
    opened: list[re.Match[str]] = []
    ends = place, place + 1
    for bracket in _BRACKET.finditer(masked):
        if bracket[0] != ")":
            opened.append(bracket)
        elif opened and (call := opened.pop())[0] != "(" and call.start() < place < bracket.end():
            ends = call.start(), bracket.end()
    return ends


def without_dots(text: Any, others: Callable[[], list[str]]) -> Any:
    """Return a formula with a term for each of its ``others`` in place of one that has a dot.

    ``auto(.)`` stays as it is, since it may stand for more columns than a formula can hold.
    """
    if not isinstance(text, str):  # which the parser refuses
        return text
    code = whole = to_code(text)
    masked, done = without_strings(code), len(code)
    for dot in reversed([*DOT.finditer(masked)]):
        start, stop = _operand_about(masked, dot.start())
        if stop > done or masked.startswith("auto(", start):
            continue
        before, after = code[start : dot.start()], code[dot.end() : stop]
        terms = " + ".join(before + identifier(name) + after for name in others())
        left, right = masked[:start], masked[stop:]
        is_summand = re.search(r"[~+]\s*$", left) and re.match(r"\s*([-+]|$)", right)
        code, done = code[:start] + (terms if is_summand else f"({terms})") + code[stop:], start
    return text if code is whole else to_text(code)
