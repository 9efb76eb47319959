"""Column names as Python identifiers.

Backticks do not survive formulaic inside calls, and Python normalises identifiers such as ``µg``.
So any name that is not a plain ASCII identifier is spelt in hexadecimal while it is code.
"""

import keyword
import re

_TOKEN = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`|([^\W\d]\w*)""")
_SPELT = re.compile(r"\b_q((?:[0-9a-f]{2})*)_(?!\w)")


def _is_plain(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)


def identifier(name: str) -> str:
    """Return the identifier that stands for a column."""
    if name.isascii() and _is_plain(name) and not _SPELT.fullmatch(name):
        return name
    return f"_q{name.encode().hex()}_"


def column_name(code: str) -> str:
    """Return the column that an identifier stands for."""
    spelt = _SPELT.fullmatch(code)
    return bytes.fromhex(spelt[1]).decode(errors="replace") if spelt else code


def to_code(text: str) -> str:
    """Replace the quoted and non-ASCII names in a formula with identifiers."""

    def swap(token: re.Match[str]) -> str:
        if token[2] is not None:
            return identifier(token[2])
        return identifier(token[3]) if token[3] and not token[3].isascii() else token[0]

    return _TOKEN.sub(swap, text)


def to_text(code: str) -> str:
    """Undo ``to_code``."""

    def swap(token: re.Match[str]) -> str:
        name = column_name(token[0])
        return name if _is_plain(name) else f"`{name}`"

    return _SPELT.sub(swap, code)
