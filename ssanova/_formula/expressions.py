"""Evaluate the Python expressions in a formula, with formulaic's transforms at hand."""

import ast
import builtins
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ssanova._formula.names import column_name, identifier, to_text
from ssanova._messages import SSANOVAError, suggestion

_BUILTIN_VALUES = (
    "np",
    "contr",
    "Treatment",
    "Sum",
    "Poly",
    "Helmert",
    "Diff",
    "float",
    "int",
    "str",
)


@lru_cache(maxsize=1024)
def _tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def is_name(source: str) -> bool:
    """Whether the expression is a bare column."""
    return isinstance(_tree(source), ast.Name)


def columns_of(
    source: str, available: Collection[Any], context: Mapping[str, Any]
) -> tuple[str, ...]:
    """Return the data's columns that an expression reads, checking that every name is known."""
    nodes = list(ast.walk(_tree(source)))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    known = [*TRANSFORMS, *context, *vars(builtins)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    for name in (column_name(node.id) for node in names if node in functions):
        if name not in known:
            hint = suggestion(name, ["s", "tp", "sphere", "re", "offset", *TRANSFORMS, *context])
            raise SSANOVAError(
                f"{to_text(source)} calls an unknown function {name!r}. {hint} Functions of your "
                "own go in context=."
            )
    values = dict.fromkeys(column_name(node.id) for node in names if node not in functions)
    columns = tuple(name for name in values if name in available)
    for name in values:
        # The context may supply constants, but never stands in for the data.
        if name not in (*columns, *_BUILTIN_VALUES) and not (columns and name in context):
            raise _no_column(name, available)
    if not columns:
        raise SSANOVAError(f"{to_text(source)} uses no column of the data.")
    return columns


def _no_column(name: str, available: Collection[Any]) -> SSANOVAError:
    joined = [c for c in available if isinstance(c, str) and name in c and set(c) & set(";\t,|")]
    if joined:
        hint = f"The header {joined[0][:60]!r} looks unsplit: pass the right sep= to read_csv."
    else:
        dotted = [c for c in available if isinstance(c, str) and c.startswith(f"{name}.")]
        hint = (
            f"Did you mean `{dotted[0]}`, in backticks?" if dotted else suggestion(name, available)
        )
    return SSANOVAError(f"The data have no column {name!r}. {hint}")


def evaluate(
    source: str,
    columns: Mapping[str, Any],
    context: Mapping[str, Any],
    state: dict[str, Any] | None = None,
) -> Any:
    """Evaluate an expression. Transforms such as ``center`` read and fill in ``state``."""
    names = {identifier(name): value for name, value in {**context, **columns}.items()}
    try:
        with np.errstate(all="ignore"):
            value = stateful_eval(source, {**TRANSFORMS, **names}, None, state, None)
    except Exception as error:
        reason = to_text(str(error).split("\n")[0])
        raise SSANOVAError(f"Cannot evaluate {to_text(source)}: {reason}.") from error
    if type(value).__name__ != "FactorValues":
        return value
    wrapped, labels = value.__wrapped__, value.__formulaic_metadata__.column_names
    if isinstance(wrapped, np.ndarray) and wrapped.ndim == 2 and labels:
        return dict(zip(labels, wrapped.T, strict=True))
    return wrapped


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
