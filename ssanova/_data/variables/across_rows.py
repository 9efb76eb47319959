"""Expressions that read other rows, such as ``x.shift(1)``, computed before any row is dropped.

Each becomes a column, and the variable is read as if the formula had named that column.
"""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ssanova._data.tables.frames import incomplete
from ssanova._data.variables.variable import Context, Variable, same_values
from ssanova._formula.expressions import is_stateful, names_in
from ssanova._formula.names import identifier, to_text
from ssanova._messages import SSANOVAError

_OWN_SCOPE = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


def _as_given(
    part: Variable, frame: pd.DataFrame, values: pd.Series, context: Context
) -> pd.Series:
    """Return an expression at every row, given its ``values`` on the complete rows alone.

    A summary such as ``np.median(x)`` does not depend on the order of the rows, and skips those
    that lack a value. A lag must count them.
    """
    if len(complete := np.flatnonzero(~incomplete(frame))) == len(frame):
        return values
    order = np.random.default_rng(0).permutation(len(complete))
    if same_values(part.values(frame.iloc[complete[order]], context, {}), values.iloc[order]):
        return values.set_axis(complete).reindex(range(len(frame)))
    return part.values(frame, context, {})


@dataclass
class _Extractor(ast.NodeTransformer):
    """Replace the largest parts of a variable that read other rows with the names of columns.

    Transforms such as ``center`` stay outside, to learn from the usable rows.
    """

    variable: Variable
    frame: pd.DataFrame
    context: Context
    computed: dict[str, pd.Series] = field(default_factory=dict)

    def visit(self, node: ast.AST) -> ast.AST:
        """Replace a node that reads other rows. Look inside one that cannot be judged alone."""
        if isinstance(node, ast.Name | ast.Constant):
            return node
        if isinstance(node, ast.Call | ast.Subscript | ast.BinOp | ast.UnaryOp | ast.Compare):
            source = ast.unparse(node)
            if found := self._alone(source):
                part, frame, complete, values = found
                if part.is_rowwise(complete, self.context, values):
                    return node
                self.computed[to_text(source)] = _as_given(part, frame, values, self.context)
                return ast.Name(identifier(to_text(source)), ast.Load())
        return node if isinstance(node, _OWN_SCOPE) else self.generic_visit(node)

    def _alone(self, source: str) -> tuple[Variable, pd.DataFrame, pd.DataFrame, pd.Series] | None:
        """Evaluate a part of the expression by itself, or return None if it gives no column.

        The result is the part as a variable, the frame of its inputs, the complete rows of that
        frame, and its values on them.
        """
        names = tuple(name for name in self.variable.columns if name in names_in(source))
        if not names or is_stateful(source, self.context):
            return None
        frame = self.frame[list(names)]
        if not len(complete := frame[~incomplete(frame)]):
            return None
        try:
            part = Variable(source, names, self.variable.grouping)
            part, values = part.evaluated(complete, self.context)
        except SSANOVAError:  # it may yet work on the usable rows, and is reported if it does not
            return None
        return (part, frame, complete, values) if isinstance(values, pd.Series) else None


def stand_ins(
    variables: Iterable[Variable], frame: pd.DataFrame, context: Context
) -> tuple[list[Variable], dict[str, pd.Series]]:
    """Rewrite the variables so that each part that reads other rows is a column.

    Return the rewritten variables, which stand in for the given ones, and those columns by name.
    """
    found, computed = [], dict[str, pd.Series]()
    for variable in variables:
        extractor = _Extractor(variable, frame, context)
        if variable.is_computed:
            source = ast.unparse(extractor.visit(ast.parse(variable.source, mode="eval")))
        if extractor.computed:
            read = [name for name in variable.columns if name in names_in(source)]
            variable = replace(variable, source=source, columns=(*read, *extractor.computed))
        found.append(variable)
        computed |= extractor.computed
    return found, computed


def restored(learned: Variable, original: Variable, dropped: bool) -> Variable:
    """Return the ``original`` variable with the kind and levels that its stand-in learned.

    If rows were ``dropped``, refuse a stand-in that still depends on the other rows.
    """
    if dropped and not learned.rowwise:
        raise SSANOVAError(
            f"{original.label} depends on the other rows, and some of those are dropped. Compute "
            "it as a column first."
        )
    if learned.source == original.source:
        return learned
    source, columns = original.source, original.columns
    return replace(learned, source=source, columns=columns, rowwise=False, operands={})
