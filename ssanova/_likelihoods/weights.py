"""What each kind of weight means. The likelihood, the averages and the checks all ask here.

The ``weights=`` of a row divide its variance in every family. Where the family `counts_cases` they
also say how many trials or cases the row stands for. Elsewhere the row is one case, measured with
that precision or over that exposure. Any ``sampling_weights=`` say how many members of a population
each case stands for. They multiply its log likelihood, and say nothing of its variance.

`Rows.weights` is the product of the two, since that is what an engine needs.
"""

from dataclasses import replace

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.family import Family


def _members(rows: Rows) -> Rows:
    return replace(rows, weights=np.broadcast_to(rows.sampling, len(rows)))


def population(cases: Dataset, family: Family) -> Dataset:
    """Return the caller's rows, each weighted by the members that it stands for in an average."""
    if family.counts_cases or cases.summary.sample.operator is not None:
        return cases
    members = cases.map(_members)
    summary, sample = members.summary, members.summary.sample
    if sample is not members.source:  # so that it has merged its repeats
        sample = replace(sample, weights=sample.weights * summary.counts)
    return replace(members, summary=replace(summary, sample=sample, weights=sample.weights))
