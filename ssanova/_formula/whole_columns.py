"""Find the calls in an expression that read a whole column, such as ``x.max()``, by their names."""

import ast
from functools import lru_cache

# Methods of pandas and functions of numpy, of Python and of formulaic
_NAMES = frozenset(
    """
    all amax amin any argmax argmin average count idxmax idxmin kurt kurtosis max mean median min
    mode nanargmax nanargmin nanmax nanmean nanmedian nanmin nanpercentile nanprod nanquantile
    nanstd nansum nanvar nunique percentile prod ptp quantile sem skew std sum value_counts var
    agg aggregate corr corrcoef cov describe nlargest nsmallest
    bfill convolve cummax cummin cumprod cumsum diff ediff1d ewm expanding ffill flip gradient
    interpolate lag nancumprod nancumsum pct_change roll rolling shift unwrap
    argsort duplicated factorize groupby qcut rank rankdata sort sort_values sorted zscore
    head iat iloc tail
    """.split()  # noqa: SIM905
)


@lru_cache(maxsize=1024)
def whole_arguments(source: str, shadowed: frozenset[str]) -> tuple[str, ...]:
    """Return the parts of an expression that are summarised, ranked or shifted as a whole.

    Where such a part is one column, the expression reads other rows. It may instead be a constant,
    or several columns that are combined within each row, as in ``np.max([a, b], axis=0)``.
    """
    nodes, found = list(ast.walk(ast.parse(source, mode="eval"))), list[ast.expr]()
    for node in nodes:
        match node:
            case ast.Attribute(subject, name) if name in _NAMES:
                found.append(subject)
            case ast.Call(ast.Attribute(ast.Name(), name), [first, *_]) if name in _NAMES:
                found.append(first)
            case ast.Call(ast.Name(name), [first, *_]) if name in _NAMES - shadowed:
                found.append(first)
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return tuple(
        ast.unparse(part)
        for part in found
        if not any(isinstance(node, ast.Name) and node.id in local for node in ast.walk(part))
    )
