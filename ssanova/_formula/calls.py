"""Read one operand of a formula, such as ``s(x1, x2, m=1)`` or ``np.log(z)``."""

import ast
import re
from collections.abc import Collection
from itertools import pairwise

from ssanova import _limits
from ssanova._formula.names import column_name, identifier, to_text, without_strings
from ssanova._formula.terms import Factor, Option
from ssanova._messages import SSANOVAError, suggestion
from ssanova._spaces.table import CALLS, SPATIAL_CALLS

# The options of each call, and how many variables it takes at least and at most.
_CALLS: dict[str, tuple[tuple[str, ...], int, int]] = {
    "s": (("m", "domain", "period", "warp", "df", "by"), 1, 99),
    **{
        name: (call.options + ("df", "by") * (name in SPATIAL_CALLS), call.fewest, call.most)
        for name, call in CALLS.items()
    },
    "offset": ((), 1, 1),
}
_NESTED_GROUPS = re.compile(r"re\((\w+(?:[:/]\w+)+)\)")
_SMOOTH_CALL = re.compile(rf"\s*({'|'.join([*_CALLS, 'te', 't2', 'ti'])})\(")
_BY = re.compile(r"\s*by\s*=")
_BASES = ("poly", "bs", "cr", "cs", "cc")
_FOREIGN_CALLS = {
    "te": "Write s(x) * s(z) for main effects with their interaction.",
    "t2": "Write s(x) * s(z) for main effects with their interaction.",
    "ti": "Write s(x, z) for a pure interaction, and s(x) for a main effect.",
    "cbind": "Write successes + failures ~ ... for a binomial response.",
    "factor": "Write C(x) for a factor.",
    "cluster": 'Pass cov_type="cluster" and groups= to fit().',
}
_FOREIGN_OPTIONS = {
    "k": "There is no basis size to choose: write s(x) or s(x, df=5), or pass rank= to fit().",
    "bs": "Write s(x) for 'cr', s(x, period=...) for 'cc', tp(x, z) for 'tp', sphere(lat, lon) for "
    "'sos', gp(x, z) for 'gp', re(g) for 're', re(g, neighbours=...) for 'mrf' and re(g):s(x) for "
    "'fs'.",
    "neighbors": "Write neighbours=.",
    "sp": "Pass smoothing= to fit().",
}


class _Unquote(ast.NodeTransformer):
    """Turn formulaic's Q("name") into the name."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(identifier(name), ast.Load())
        return self.generic_visit(node)


def _is_no_variable(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant | ast.Starred | ast.Tuple | ast.List)


def _variables(call: ast.Call, kind: str, shown: str) -> tuple[str, ...]:
    """Return the sources of a call's positional arguments, which must be distinct variables."""
    _, fewest, most = _CALLS[kind]
    if not fewest <= len(call.args) <= most:
        wanted = f"{fewest}" if fewest == most else f"at least {fewest}"
        raise SSANOVAError(f"{shown} has {len(call.args)} variables, but {kind}() takes {wanted}.")
    sources = tuple(ast.unparse(argument) for argument in call.args)
    for argument, source in zip(call.args, sources, strict=True):
        if _is_no_variable(argument):
            raise SSANOVAError(
                f"In {shown}, {to_text(source)} is not a variable. Write column names without "
                "quotes, in backticks if they have spaces, and give options by keyword."
            )
    if len(set(sources)) < len(sources):
        raise SSANOVAError(f"{shown} names a variable twice. Name each once.")
    return sources


def _option_sources(call: ast.Call, kind: str, shown: str) -> dict[str, str]:
    """Return the source of each option of a call by name, refusing any that it does not take."""
    allowed = _CALLS[kind][0]
    for keyword in call.keywords:
        if keyword.arg not in allowed:
            remedy = _FOREIGN_OPTIONS.get(keyword.arg or "") or suggestion(keyword.arg, allowed)
            raise SSANOVAError(f"In {shown}, {kind}() has no option {keyword.arg!r}. {remedy}")
    return {str(keyword.arg): ast.unparse(keyword.value) for keyword in call.keywords}


def _called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _require_narrow(basis: ast.Call) -> None:
    """Refuse the likes of ``bs(x, df=1000000)`` before they are evaluated."""
    sizes = [*basis.args[1:2], *(k.value for k in basis.keywords if k.arg in ("df", "degree"))]
    for size in sizes:
        if isinstance(size, ast.Constant) and isinstance(size.value, int):
            what = f"Columns of {to_text(ast.unparse(basis))[:60]}"
            _limits.require(size.value, _limits.FIXED_COLUMNS, what, "Write s(x) for a curve.")


def _split_by(code: str) -> tuple[str, list[str]]:
    """Return a call with ``by=a`` in place of ``by=a:b``, which is not Python, and the others."""
    masked, depth, colons = without_strings(code), 0, list[int]()
    start = masked.find("(") + 1  # of the argument that is being read
    for i, character in enumerate(masked):
        if depth == 1 and character in ",)":
            if colons:
                ends = pairwise([*colons, i])
                return code[: colons[0]] + code[i:], [code[a + 1 : b] for a, b in ends]
            start = i + 1
        elif depth == 1 and character == ":" and _BY.match(masked, start):
            colons.append(i)
        depth += (character in "([{") - (character in ")]}")
    return code, []


def _parsed(code: str) -> ast.expr:
    return _Unquote().visit(ast.parse(code.strip(), mode="eval").body)  # type: ignore[no-any-return]


def _by_factor(by: list[ast.expr], smoothed: tuple[str, ...], shown: str) -> Factor:
    """Return the factor of ``by=``, whose variables must be distinct and not smoothed."""
    sources = tuple(map(ast.unparse, by))
    if len({*sources} - {*smoothed}) < len(by) or any(map(_is_no_variable, by)):
        raise SSANOVAError(
            f"In {shown}, by= takes one other column, without quotes, as in by=g, or the cells of "
            "several, as in by=a:b."
        )
    return Factor("by", sources)


def _lags(call: ast.Call, crossed: list[ast.expr], shown: str) -> tuple[Factor, dict[str, str]]:
    """Return the factor of ``lags()``, whose ``by=`` tells its series apart, and its options."""
    given = _option_sources(call, "lags", shown)
    if len(call.args) != 2 or "time" not in given:
        raise SSANOVAError(
            f"{shown} needs an exposure, the longest lag and a time, as in lags(x, 21, time=t)."
        )
    by = [_parsed(given.pop("by")), *crossed] if "by" in given else []
    by = [one for part in by for one in (part.elts if isinstance(part, ast.List) else [part])]
    time = _parsed(given.pop("time"))
    if any(map(_is_no_variable, [call.args[0], time, *by])):
        raise SSANOVAError(f"In {shown}, write the names of columns without quotes.")
    return Factor("lags", tuple(map(ast.unparse, [*call.args, time, *by]))), given


def _signal(call: ast.Call, crossed: list[ast.expr], shown: str) -> tuple[Factor, dict[str, str]]:
    """Return the factor of ``signal()``, and its options. Its list may have bare names."""
    given = _option_sources(call, "signal", shown)
    if len(call.args) != 1:
        raise SSANOVAError(f"{shown[:80]} needs one list of columns, as in signal([a, b, c]).")
    if isinstance(columns := call.args[0], ast.List | ast.Tuple):
        columns.elts = [
            ast.Constant(column_name(x.id)) if isinstance(x, ast.Name) else x for x in columns.elts
        ]
    return Factor("signal", (ast.unparse(columns),)), given


_CURVES = {"lags": _lags, "signal": _signal}


def read_operand(code: str, shadowed: Collection[str] = ()) -> tuple[list[Factor], list[Option]]:
    """Return the factors whose product the operand is, and the options that it gives them.

    A call that is ``shadowed`` by a function of the caller's is read as a plain expression.
    """
    if nested := _NESTED_GROUPS.fullmatch(code.replace(" ", "")):
        ours = re.sub(r"\w+", r"re(\g<0>)", nested[1])
        raise SSANOVAError(f"{to_text(nested[0])} is lme4's nesting. Write {to_text(ours)}.")
    call, rest = _split_by(code) if _SMOOTH_CALL.match(code) else (code, [])
    node, crossed = _parsed(call), [*map(_parsed, rest)]
    compile(ast.unparse(node), "<formula>", "eval")  # repeated keywords and the like fail only here
    kind, shown = _called(node), to_text(code if crossed else ast.unparse(node))
    calls = _CALLS.keys() - {*shadowed}
    if kind in _FOREIGN_CALLS:
        raise SSANOVAError(f"{shown} is R's spelling. {_FOREIGN_CALLS[kind]}")
    for inner in (inner for tree in (node, *crossed) for inner in ast.walk(tree)):
        if isinstance(inner, ast.Call) and _called(inner) in _BASES:
            _require_narrow(inner)
        if inner is not node and _called(inner) in calls:
            raise SSANOVAError(
                f"In {shown}, {_called(inner)}() is inside an expression. It must be a term of "
                "its own, or a factor of a product such as s(x):z."
            )
    if kind is None or kind not in calls or not isinstance(node, ast.Call):
        return [Factor("plain", (ast.unparse(node),))], []
    if kind in _CURVES:
        curve, given = _CURVES[kind](node, crossed, shown)
        return [curve], [Option(curve, name, source, False) for name, source in given.items()]
    sources = _variables(node, kind, shown)
    if kind in ("s", "re"):
        factors = [Factor(kind, (source,)) for source in sources]
    else:
        factors = [Factor(kind, sources)]
    given = _option_sources(node, kind, shown)
    if kind == "re" and len(given) * len(factors) > 1:
        raise SSANOVAError(f"{shown} takes one column, with either neighbours= or covariance=.")
    if "df" in given and len(factors) > 1:
        raise SSANOVAError(f"In {shown}, df= is for one curve. Pass smoothing= to fit() instead.")
    by = [_by_factor([_parsed(given.pop("by")), *crossed], sources, shown)] if "by" in given else []
    options = [
        Option(factor, name, source, len(factors) > 1)
        for name, source in given.items()
        for factor in factors
    ]
    return factors + by, options
