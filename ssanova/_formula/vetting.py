"""Decide from its syntax alone whether an expression can do anything but compute.

An attribute is judged by its name, whatever it is taken from. So a name belongs here only if it is
harmless on numpy, on pandas and on all their objects, and never looks up or runs text, as
``apply``, ``format`` and ``eval`` do. Saved models depend on these lists: they may only grow.

numpy takes an address from any object whose ``__array_interface__`` is a dict with the key
"typestr", and pandas serves the items of a Series as attributes. So no expression may be able to
build such a dict. `_storage/trust.py` asks the same of the constants that it computes with.
"""

import ast

import numpy as np

from ssanova._formula.expressions import known_functions
from ssanova._formula.names import column_name, to_text


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SYNTAX = (
    ast.Expression, ast.Constant, ast.Name, ast.Load, ast.Attribute, ast.Call, ast.keyword,
    ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.BoolOp, ast.boolop, ast.Compare,
    ast.cmpop, ast.IfExp, ast.Subscript, ast.Slice, ast.Tuple, ast.List, ast.Set, ast.Dict,
)  # fmt: skip
_FUNCTIONS = _words("""
    C I Diff Helmert Poly Sum Treatment bs cc center cr cs exp exp10 exp2 hashed log log10 log2 poly
    scale standardize abs bool dict float int len list max min pow range round sorted str sum
    tuple
""")
_UFUNCS = frozenset(name for name, value in vars(np).items() if isinstance(value, np.ufunc))
_ATTRIBUTES = _UFUNCS | _words("""
    e inf nan pi float32 float64 int32 int64 datetime64 timedelta64
    arange around array asarray clip column_stack digitize geomspace interp isclose isin linspace
    logspace max mean median min nan_to_num percentile polyval quantile round select sinc std sum
    var where
    astype between eq ge gt le lt ne fillna isna map mask rank replace to_numpy values cat codes
    Timedelta Timestamp cut to_datetime to_numeric to_timedelta
    dt date day day_name day_of_week day_of_year dayofweek dayofyear days days_in_month hour
    is_leap_year isocalendar microsecond minute month month_name normalize quarter second seconds
    strftime total_seconds tz_convert tz_localize week weekday year
    str casefold contains endswith get len lower lstrip rstrip slice split startswith strip title
    upper
    SAS custom diff helmert poly treatment
""")

INTERFACE_KEY = "typestr"
# These are refused. A ufunc leaves unwritten memory in its result wherever ``where=`` is false.
_ARGUMENTS = (INTERFACE_KEY, "where")


def _is_literal(node: ast.expr | None) -> bool:
    """Whether a node is a text or a number as written, and is not the `INTERFACE_KEY`."""
    match node:
        case ast.UnaryOp(_, operand):
            return _is_literal(operand)
        case ast.Constant(value):
            return not isinstance(value, bytes) and value != INTERFACE_KEY
    return False


def _is_table(keys: list[ast.expr | None], values: list[ast.expr]) -> bool:
    """Whether a dict cannot describe memory, which takes that key and a tuple or a buffer."""
    harmless_keys = all(isinstance(key, ast.Tuple) or _is_literal(key) for key in keys)
    return harmless_keys or all(map(_is_literal, values))


def objection(source: str) -> str | None:
    """Return the first thing in an expression that is not known to be harmless, if there is one.

    Other names are harmless as such: they are columns, constants or the caller's own.
    """
    for node in ast.walk(ast.parse(source, mode="eval")):
        match node:
            case ast.Call(ast.Name(code)) if (
                column_name(code) in known_functions().keys() - _FUNCTIONS
            ):
                return f"the function {column_name(code)}"
            case ast.Attribute(_, name) if name not in _ATTRIBUTES:
                return f"the attribute .{name}"
            case ast.Call(ast.Name(code), [_, *_]) if column_name(code) == "dict":
                return "the function dict on anything but keywords"
            case ast.Dict(keys, values) if not _is_table(keys, values):
                return f"the dict {to_text(ast.unparse(node))[:60]}"
            case ast.keyword(name) if not name or name[0] == "_" or name in _ARGUMENTS:
                return f"the argument {name or '**'}"
            case _ if not isinstance(node, _SYNTAX):
                return f"the syntax {type(node).__name__}"
    return None
