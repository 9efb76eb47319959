"""Why a name in the formula is not in the header of the data."""

import unicodedata
from collections.abc import Collection
from typing import Any

from ssanova._formula.names import quoted
from ssanova._messages import SSANOVAError, listing, suggestion


def _tidied(column: str) -> str:
    """Remove what files leave around a name: spaces, quotes and a byte-order mark, however read."""
    return unicodedata.normalize(
        "NFKC", column.removeprefix("ï»¿").strip("\ufeff\u200b\"'# \t\xa0")
    )


def _hint(name: str, header: Collection[Any]) -> str:
    """Return the likeliest reason why a name is not in the header, with its remedy."""
    texts = [column for column in header if isinstance(column, str)]
    if untidy := [column for column in texts if _tidied(column) == _tidied(name)]:
        return (
            f"Did you mean {untidy[0]!r}? It differs by a space, a byte-order mark or a look-alike "
            f"character. Use data.rename(columns={{{untidy[0]!a}: {name!a}}})."
        )
    if any(column.startswith("sep=") for column in texts):
        return "The file starts with a 'sep=' line: pass that sep=, and skiprows=1, to read_csv."
    if joined := [column for column in texts if name in column and set(column) & set(";\t,|")]:
        return f"The header {joined[0][:60]!r} looks unsplit: pass the right sep= to read_csv."
    if dotted := [column for column in texts if column.startswith(f"{name}.")]:
        return f"Did you mean {quoted(dotted[0])}, in backticks?"
    if "." in name and name.partition(".")[0] in texts:
        return f"For an expression, write I({name})."
    if len(header) and not texts:
        return f"A formula needs names that are text, not {listing(header, 3)}. Rename the columns."
    hint = suggestion(name, header)
    if sum(column.startswith("Unnamed: ") for column in texts) > len(texts) / 2:
        return f"{hint} If the file has lines above its header, pass skiprows= to read_csv."
    if hint.startswith("Did you mean"):
        return hint
    return f"{hint} If it is the index, use data.reset_index()."


def no_column(name: str, header: Collection[Any], or_constant: bool = False) -> SSANOVAError:
    """Return the error for a column that is not there, with the likeliest reason."""
    constant = " A constant or a module goes in context=." if or_constant else ""
    return SSANOVAError(f"The data have no column {name!r}. {_hint(name, header)}{constant}")
