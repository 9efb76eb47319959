"""Evaluate the Python expressions in a formula, with formulaic's transforms at hand.

A name that is called is a function and any other is a value, so a column may be named ``log``.
"""

import ast
import builtins
from collections import ChainMap
from collections.abc import Collection, Mapping
from functools import lru_cache, partial
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS

from ssanova._formula.names import column_name, identifier, to_text
from ssanova._formula.terms import Formula
from ssanova._messages import SSANOVAError, suggestion

# formulaic's own exp10 is x**10.
FUNCTIONS = {**vars(builtins), **TRANSFORMS, "exp10": partial(np.power, 10.0)}
_VALUES = {
    name: FUNCTIONS[name]
    for name in "np contr Treatment Sum Poly Helmert Diff float int str bool".split()  # noqa: SIM905
}


class _Compiled(NamedTuple):
    """Code in which each call of a name has a key of its own, such as "center 0"."""

    code: CodeType
    calls: dict[str, str]
    values: tuple[str, ...]


@lru_cache(maxsize=1024)
def _tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


@lru_cache(maxsize=1024)
def _compiled(source: str) -> _Compiled:
    tree, calls = ast.parse(source, mode="eval"), dict[str, str]()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            name = column_name(node.func.id)
            node.func.id = f"{name} {len(calls)}"
            calls[node.func.id] = name
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
    values = dict.fromkeys(column_name(name) for name in names if name not in calls)
    return _Compiled(compile(tree, "<formula>", "eval"), calls, tuple(values))


def is_name(source: str) -> bool:
    """Whether the expression is a bare column."""
    return isinstance(_tree(source), ast.Name)


def names_in(source: str) -> set[str]:
    """Return the functions and values that an expression names."""
    return {*_compiled(source).calls.values(), *_compiled(source).values}


def split_factor(source: str) -> tuple[str, dict[str, str]] | None:
    """If the expression is ``C(x, ...)``, return x and the sources of the other arguments."""
    match _tree(source):
        case ast.Call(ast.Name("C"), [inner, *rest], keywords):
            arguments = {str(keyword.arg): keyword.value for keyword in keywords}
            arguments.update(zip(["contrasts"], rest, strict=False))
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
        if name in used and not (name in TRANSFORMS and value is FUNCTIONS[name])
    }


def columns_of(
    source: str, available: Collection[Any], context: Mapping[str, Any]
) -> tuple[str, ...]:
    """Return the data's columns that an expression reads, checking that every name is known."""
    _, calls, values = _compiled((split_factor(source) or (source,))[0])
    for name in calls.values():
        if name not in FUNCTIONS and name not in context:
            hint = suggestion(name, ["s", "tp", "sphere", "re", "offset", *TRANSFORMS, *context])
            raise SSANOVAError(
                f"{to_text(source)} calls an unknown function {name!r}. {hint} Functions of your "
                "own go in context=."
            )
    columns = tuple(name for name in values if name in available)
    for name in values:
        # The context may supply constants, but never stands in for the data.
        if name not in (*columns, *_VALUES) and not (columns and name in context):
            raise no_column(name, available, constant=bool(columns))
    if not columns:
        raise SSANOVAError(f"{to_text(source)} uses no column of the data.")
    return columns


def no_column(name: str, header: Collection[Any], constant: bool = False) -> SSANOVAError:
    """Return the error for a column that is not there, with the likeliest reason."""
    texts = [column for column in header if isinstance(column, str)]
    joined = [column for column in texts if name in column and set(column) & set(";\t,|")]
    dotted = [column for column in texts if column.startswith(f"{name}.")]
    if joined:
        hint = f"The header {joined[0][:60]!r} looks unsplit: pass the right sep= to read_csv."
    elif dotted:
        hint = f"Did you mean `{dotted[0]}`, in backticks?"
    else:
        hint = suggestion(name, header)
    if len(header) == 1 or any(column.startswith("Unnamed: ") for column in texts[1:]):
        hint += " If the file has lines above its header, pass skiprows= to read_csv."
    if constant:
        hint += " A constant or a module goes in context=."
    return SSANOVAError(f"The data have no column {name!r}. {hint}")


def evaluate(
    source: str,
    columns: Mapping[str, Any],
    context: Mapping[str, Any],
    state: dict[str, Any] | None = None,
) -> Any:
    """Evaluate an expression. Transforms such as ``center`` read and fill in ``state``."""
    code, calls, values = _compiled(source)
    known: Mapping[str, Any] = ChainMap(columns, context, _VALUES)  # type: ignore[arg-type]
    functions: Mapping[str, Any] = ChainMap(context, FUNCTIONS)  # type: ignore[arg-type]
    unknown = [name for name in values if name not in known]
    if unknown := unknown + [name for name in calls.values() if name not in functions]:
        raise SSANOVAError(
            f"Cannot evaluate {to_text(source)}: {unknown[0]!r} is not defined. Put text in "
            "quotes, and pass a constant or a function in context=."
        )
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
        raise SSANOVAError(f"Cannot evaluate {to_text(source)}: {reason}.") from error


def _unwrapped(value: Any) -> Any:
    """Take formulaic's proxy off the result of a transform, keeping the names of its columns."""
    if type(value).__name__ != "FactorValues":
        return value
    wrapped, labels = value.__wrapped__, value.__formulaic_metadata__.column_names
    if isinstance(wrapped, np.ndarray) and wrapped.ndim == 2 and labels:
        return dict(zip(labels, wrapped.T, strict=True))
    return wrapped
