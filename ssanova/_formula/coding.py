"""How formulaic codes the factors of parametric terms."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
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
    formulaic decides this from the kinds of the variables alone.
    """
    if not any(source in categorical for term in terms for source in term.sources):
        return [[[(source, False) for source in term.sources]] for term in terms]
    sources = list(dict.fromkeys(source for term in terms for source in term.sources))
    products = tuple(tuple(map(sources.index, term.sources)) for term in terms)
    found = _blocks(products, intercept, tuple(source in categorical for source in sources))
    return [
        [[(sources[i], reduced) for i, reduced in block] for block in blocks] for blocks in found
    ]


@lru_cache(maxsize=64)  # as this takes formulaic a fifth of the time of a small fit
def _blocks(
    products: tuple[tuple[int, ...], ...], intercept: bool, are_factors: tuple[bool, ...]
) -> list[list[list[tuple[int, bool]]]]:
    """Return `full_rank_blocks` for numbered variables, by showing formulaic two dummy rows."""
    import formulaic

    dummy = {
        f"v{i}": pd.Categorical([0, 1]) if is_factor else [0.0, 1.0]
        for i, is_factor in enumerate(are_factors)
    }
    terms = [":".join(f"v{i}" for i in product) for product in products]
    formula = formulaic.Formula(" + ".join([str(int(intercept)), *terms]), _ordering="none")
    structure = formula.get_model_matrix(pd.DataFrame(dummy)).model_spec.structure
    return [
        [
            [(int(part.factor.expr[1:]), part.reduced) for part in block.factors]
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
