"""How formulaic codes the factors of parametric terms."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssanova._formula.expressions import evaluate, split_factor
from ssanova._formula.names import to_text
from ssanova._formula.terms import Term
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError


def full_rank_blocks(
    terms: Sequence[Term], intercept: bool, categorical: Collection[str]
) -> list[list[list[tuple[str, bool]]]]:
    """Split each term into blocks of columns, so that together they have full rank.

    A block is a product of (source, whether it is coded by contrasts rather than by indicators).
    formulaic decides this from the kinds of the variables alone, so it is shown two dummy rows.
    """
    if not any(source in categorical for term in terms for source in term.sources):
        return [[[(source, False) for source in term.sources]] for term in terms]
    import formulaic

    sources = list(dict.fromkeys(source for term in terms for source in term.sources))
    dummy = {
        f"v{i}": pd.Categorical([0, 1]) if source in categorical else [0.0, 1.0]
        for i, source in enumerate(sources)
    }
    products = [":".join(f"v{sources.index(source)}" for source in term.sources) for term in terms]
    formula = formulaic.Formula(" + ".join([str(int(intercept)), *products]), _ordering="none")
    structure = formula.get_model_matrix(pd.DataFrame(dummy)).model_spec.structure
    return [
        [
            [(sources[int(part.factor.expr[1:])], part.reduced) for part in block.factors]
            for block in row.scoped_terms
        ]
        for row in structure[intercept:]
    ]


def coding_matrix(
    source: str, levels: Sequence[Any], reduced: bool, context: Mapping[str, Any]
) -> tuple[tuple[str, ...], Array]:
    """Return the suffixes of a factor's column names, and a row of its coding for each level."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    arguments = (split_factor(source) or ("", {}))[1]
    chosen = evaluate(arguments["contrasts"], {}, context) if "contrasts" in arguments else None
    try:
        contrasts = chosen() if isinstance(chosen, type) else chosen
        if not isinstance(contrasts, Contrasts):
            contrasts = TreatmentContrasts() if contrasts is None else CustomContrasts(contrasts)
        table = contrasts.get_coding_matrix(list(levels), reduced_rank=reduced)
        pattern = contrasts.get_factor_format(list(levels), reduced_rank=reduced)
        matrix = np.asarray_chkfinite(table, dtype=float)
    except Exception as error:
        raise SSANOVAError(f"Cannot code {to_text(source)}: {error}") from error
    names = tuple(pattern.format(name="", field=field)[1:-1] for field in table.columns)
    return names, matrix
