"""Evaluate the Python expressions in a formula, with formulaic's transforms at hand.

A name that is called is a function and any other is a value, so a column may be named ``log``.
"""

import ast
import builtins
from collections import ChainMap
from collections.abc import Collection, Mapping
from functools import cache, lru_cache, partial
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssanova._formula.headers import no_column
from ssanova._formula.names import column_name, identifier, to_text
from ssanova._formula.terms import SMOOTH_KINDS, Formula
from ssanova._messages import SSANOVAError, suggestion

# The names that an expression may read as values, although they are not columns or in the context.
_VALUES = (
    "np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "str", "bool",
)  # fmt: skip
_ROUNDINGS = {
    "round", "around", "rint", "floor", "ceil", "trunc", "fix", "floor_divide", "digitize",
}  # fmt: skip
_CONTINUOUS_IN_TIME = {"total_seconds", "tz_convert", "tz_localize"}
_R_VALUES = {"c": "Write (a, b) for R's c(a, b).", "TRUE": "Write True.", "FALSE": "Write False."}


@cache
def _transforms() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "exp10": partial(np.power, 10.0)}  # formulaic's own exp10 is x**10


@cache
def known_functions() -> dict[str, Any]:
    """Return what a formula can call without ``context=``: builtins and formulaic's transforms."""
    return {**vars(builtins), **_transforms()}


class _Compiled(NamedTuple):
    """Code in which each use of a function or a library has a key of its own, as "center 0"."""

    code: CodeType
    calls: dict[str, str]
    values: tuple[str, ...]


@lru_cache(maxsize=1024)
def _tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


@lru_cache(maxsize=1024)
def _compiled(source: str) -> _Compiled:
    """Compile an expression, and list the functions that it calls and the values that it reads."""
    tree, calls = ast.parse(source, mode="eval"), dict[str, str]()
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    for node in nodes:
        match node:
            case ast.Call(ast.Name() as name) | ast.Attribute(ast.Name("np" | "contr") as name):
                function = column_name(name.id)
                name.id = f"{function} {len(calls)}"
                calls[name.id] = function
    values = dict.fromkeys(
        column_name(name.id) for name in names if name.id not in {*calls, *local}
    )
    return _Compiled(compile(tree, "<formula>", "eval"), calls, tuple(values))


def is_name(source: str) -> bool:
    """Whether the expression is a bare column."""
    return isinstance(_tree(source), ast.Name)


def bare_columns(source: str) -> set[str]:
    """Return the columns that an expression, or a tuple of them, passes on untouched."""
    parts = tree.elts if isinstance(tree := _tree(source), ast.Tuple) else [tree]
    return {name for part in parts if (name := _passed_on(part)) is not None}


def _passed_on(node: ast.expr) -> str | None:
    """Return the column x, if the node is ``x`` or ``I(x)``."""
    match node:
        case ast.Name(code) | ast.Call(ast.Name("I"), [ast.Name(code)], []):
            return column_name(code)
    return None


def is_stateful(source: str, context: Mapping[str, Any]) -> bool:
    """Whether the expression calls ``C``, or a transform that learns, such as ``center``."""
    functions = ChainMap(context, known_functions())  # type: ignore[arg-type]
    return any(
        name == "C" or getattr(functions.get(name), "__is_stateful_transform__", False)
        for name in _compiled(source).calls.values()
    )


def has_logic(source: str) -> bool:
    """Whether the expression uses ``&``, ``|`` or ``~``."""
    logic = ast.BitAnd | ast.BitOr | ast.Invert
    return any(isinstance(node, logic) for node in ast.walk(_tree(source)))


def _rounds(node: ast.AST) -> bool:
    """Whether a node makes a step function of its argument, as rounding and ``.dt.hour`` do."""
    match node:
        case ast.Attribute(ast.Attribute(_, "dt"), field):
            return field not in _CONTINUOUS_IN_TIME
        case ast.Call(ast.Attribute(_, "astype"), [dtype]):
            return "int" in ast.unparse(dtype)
        case ast.Call(ast.Attribute(_, name) | ast.Name(name)):
            return name in _ROUNDINGS
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv)


def is_stepwise(source: str, column: str) -> bool:
    """Whether the expression rounds a column, as ``t.dt.hour`` and ``x // 10`` do."""
    return any(
        isinstance(inner, ast.Name) and inner.id == identifier(column)
        for node in filter(_rounds, ast.walk(_tree(source)))
        for inner in ast.walk(node)
    )


def names_in(source: str) -> set[str]:
    """Return the functions and values that an expression names."""
    return {*_compiled(source).calls.values(), *_compiled(source).values}


def split_factor(source: str) -> tuple[str, dict[str, str]] | None:
    """If the expression is ``C(x, ...)``, return x and the sources of the other arguments."""
    match _tree(source):
        case ast.Call(ast.Name("C"), [inner, *rest], keywords):
            arguments = {str(keyword.arg): keyword.value for keyword in keywords}
            arguments.update(zip(["contrasts"], rest, strict=False))
            if any(isinstance(argument, ast.Starred) for argument in (inner, *rest)):
                raise SSANOVAError(f"In {to_text(source)}, C() cannot unpack. Remove the '*'.")
            if len(rest) > 1 or set(arguments) - {"contrasts", "levels"}:
                raise SSANOVAError(f"In {to_text(source)}, C() takes only contrasts and levels=.")
            return ast.unparse(inner), {name: ast.unparse(node) for name, node in arguments.items()}
    return None


def used_context(formula: Formula, header: Collection[Any], context: Any) -> dict[str, Any]:
    """Return what the formula takes from a context, which may be all of ``globals()``."""
    used = {name for option in formula.options for name in names_in(option.source)}
    for source in formula.sources:
        inner, arguments = split_factor(source) or (source, {})
        used.update(_compiled(inner).calls.values(), *map(names_in, arguments.values()))
        used.update(name for name in _compiled(inner).values if name not in header)
    return {
        name: value
        for name, value in context.items()
        if name in used and not (name in _transforms() and value is _transforms()[name])
    }


def columns_of(
    source: str, available: Collection[Any], context: Mapping[str, Any]
) -> tuple[str, ...]:
    """Return the data's columns that an expression reads, checking that every name is known."""
    _, calls, values = _compiled((split_factor(source) or (source,))[0])
    for name in calls.values():
        if name not in known_functions() and name not in context:
            hint = suggestion(name, [*SMOOTH_KINDS, "offset", *_transforms(), *context])
            raise SSANOVAError(
                f"{to_text(source)} calls an unknown function {name!r}. {hint} Functions of your "
                "own go in context=."
            )
    columns = tuple(name for name in values if name in available)
    for name in values:
        # The context may supply constants, but never stands in for the data.
        if name not in (*columns, *_VALUES) and not (columns and name in context):
            raise no_column(name, available, or_constant=bool(columns))
    if not columns:
        raise SSANOVAError(f"{to_text(source)} uses no column of the data.")
    return columns


def require_defined(
    source: str, columns: Collection[str], context: Collection[str], remedy: str
) -> None:
    """Refuse an expression that names an unknown value or function, and give this remedy."""
    _, calls, values = _compiled(source)
    unknown = [n for n in values if n not in columns and n not in context and n not in _VALUES]
    unknown += [n for n in calls.values() if n not in context and n not in known_functions()]
    if unknown:
        raise SSANOVAError(
            f"Cannot evaluate {to_text(source)}: {unknown[0]!r} is not defined. "
            f"{_R_VALUES.get(unknown[0], remedy)}"
        )


def evaluate(
    source: str,
    columns: Mapping[str, Any],
    context: Mapping[str, Any],
    state: dict[str, Any] | None = None,
) -> Any:
    """Evaluate an expression. Transforms such as ``center`` read and fill in ``state``."""
    remedy = "Put text in quotes, and pass a constant or a function in context=."
    require_defined(source, columns, context, remedy)
    code, calls, values = _compiled(source)
    functions: Mapping[str, Any] = ChainMap(context, known_functions())  # type: ignore[arg-type]
    known: Mapping[str, Any] = ChainMap(columns, functions)  # type: ignore[arg-type]
    names = {identifier(name): known[name] for name in values}
    for key, name in calls.items():
        names[key] = functions[name]
        if state is not None and getattr(names[key], "__is_stateful_transform__", False):
            names[key] = partial(names[key], _state=state.setdefault(key, {}))
    try:
        with np.errstate(all="ignore"):
            return _unwrapped(eval(code, names))
    except Exception as error:
        reason = str(error).split("\n")[0].rstrip(".")
        hint = " Write ** for a power." if " ^ " in source else ""
        raise SSANOVAError(f"Cannot evaluate {to_text(source)}: {reason}.{hint}") from error


def _unwrapped(value: Any) -> Any:
    """Take formulaic's proxy off the result of a transform, keeping what it says of the values."""
    if type(value).__name__ != "FactorValues":
        return value
    wrapped, labels = value.__wrapped__, value.__formulaic_metadata__.column_names
    if value.__formulaic_metadata__.kind.value == "categorical" and np.ndim(wrapped) == 1:
        return pd.Categorical(wrapped)
    if isinstance(wrapped, np.ndarray) and wrapped.ndim == 2 and labels:
        return dict(zip(labels, wrapped.T, strict=True))
    return wrapped
