"""What the summary says of the search that ``auto()`` made."""

from collections import defaultdict

import pandas as pd

from ssanova._formula.terms import ROUGH, WARPED, Term
from ssanova._inference.fitted import FittedModel

_MOST_NAMED = 30  # columns in one sentence


def _shape(term: Term) -> str:
    variants = {factor.variant for factor in term.factors}
    return "rough" if ROUGH in variants else "warped" if WARPED in variants else "plain"


def found_terms(fitted: FittedModel) -> pd.DataFrame:
    """Return the terms that were found, from the most important."""
    terms = {term.label: term for term in fitted.design.schema.formula.terms if term.is_found}
    if not terms or fitted.importance is None:
        return pd.DataFrame()
    table = fitted.importance.loc[fitted.importance.index.isin(terms)]
    tests = fitted.conclusions.tests.rename(columns={"statistic": "gain", "pvalue": "p-value"})
    return table.join(tests).assign(shape=[_shape(terms[label]) for label in table.index])


def _named(columns: list[str]) -> str:
    more = f" and {len(columns) - _MOST_NAMED:,} more" * (len(columns) > _MOST_NAMED)
    return ", ".join(columns[:_MOST_NAMED]) + more


def search_notes(fitted: FittedModel) -> list[str]:
    """Say how many columns were kept and paired, which were dropped, and what the p-values mean."""
    notes = []
    for fit in (fitted, *fitted.others):
        schema = fit.design.schema
        if (automatic := schema.formula.automatic) is None:
            continue
        found = [term for term in schema.formula.terms if term.is_found]
        kept = {*schema.columns(source for term in found for source in term.sources)}
        pairs = sum(len(term.factors) > 1 for term in found)
        notes.append(
            f"For {fit.facts.response}, auto() kept {len(kept):,} of {len(automatic.columns):,} "
            f"columns, and {pairs} {'pair' if pairs == 1 else 'pairs'}."
        )
        dropped, unfit = defaultdict[str, list[str]](list), dict(automatic.unfit)
        for name in (name for name in automatic.columns if name not in kept):
            dropped[unfit.get(name, "adding too little")].append(name)
        notes += [f"Dropped as {reason}: {_named(names)}." for reason, names in dropped.items()]
    if notes:
        notes.append(
            "The p-values of found terms allow for the search. Bands, and the tests of other "
            "terms, take the found terms as given."
        )
    return notes
