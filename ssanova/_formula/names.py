"""Column names as Python identifiers, and as a formula spells them.

Backticks do not survive formulaic inside calls, and Python normalises identifiers such as ``µg``.
So any name that is not a plain ASCII identifier is spelt in hexadecimal while it is code. In text
it stands in backticks, with any backtick of its own doubled, so that no name can end its quotes.
"""

import keyword
import re

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_QUOTED = re.compile("`(?P<quoted>(?:[^`]|``)*)`")
# \w lacks some characters of identifiers, such as combining accents and the vowels of Devanagari.
_WORD = r"(?P<word>(?:[^\W\d]|[^\0-\x7f\s])(?:\w|[^\0-\x7f\s])*)"
_TOKEN = re.compile(f"{_STRING}|{_QUOTED.pattern}|{_WORD}")
_SPELT = re.compile(r"\b_q((?:[0-9a-f]{2})*)_(?!\w)")


def _is_plain(name: str) -> bool:
    """Whether a name, written without backticks, is read as the column of that name."""
    reserved = keyword.iskeyword(name) or name == "__debug__" or _SPELT.fullmatch(name)
    return name.isidentifier() and not reserved


def identifier(name: str) -> str:
    """Return the identifier that stands for a column."""
    if name.isascii() and _is_plain(name):
        return name
    return f"_q{name.encode().hex()}_"


def column_name(code: str) -> str:
    """Return the column that an identifier stands for."""
    spelt = _SPELT.fullmatch(code)
    return bytes.fromhex(spelt[1]).decode(errors="replace") if spelt else code


def quoted(name: str) -> str:
    """Return a column's name as a formula spells it, in backticks if it needs them."""
    return name if _is_plain(name) else f"`{name.replace('`', '``')}`"


def _name_in(quotes: re.Match[str]) -> str:
    return quotes["quoted"].replace("``", "`")


def unquoted(text: str) -> str:
    """Return text with each name that is in backticks as its column's header has it."""
    return _QUOTED.sub(_name_in, text)


def from_tilde(formula: str) -> str:
    """Return a formula from its first '~' that is neither in a name nor in a string."""
    return formula[_TOKEN.sub(lambda token: " " * len(token[0]), formula).index("~") :]


def without_strings(code: str) -> str:
    """Return code with a space for each character of its strings."""
    return re.sub(_STRING, lambda string: " " * len(string[0]), code)


def to_code(text: str) -> str:
    """Replace the quoted and non-ASCII names in a formula with identifiers."""

    def swap(token: re.Match[str]) -> str:
        if token["quoted"] is not None:
            return identifier(_name_in(token))
        word = token["word"]
        is_name = word and (word.isidentifier() or re.fullmatch(r"\w+", word))
        return identifier(word) if is_name and not word.isascii() else token[0]

    return _TOKEN.sub(swap, text)


def to_text(code: str) -> str:
    """Undo ``to_code``."""
    return _SPELT.sub(lambda token: quoted(column_name(token[0])), code)
