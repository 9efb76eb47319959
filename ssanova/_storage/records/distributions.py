"""The records of a fit with several predictors."""

from dataclasses import replace
from typing import Any

from ssanova._engines.lowrank.joint.model import ProfilePosterior
from ssanova._fitting.joint.fit import Joint
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.table import DISTRIBUTIONS
from ssanova._likelihoods.distributions.zeros import Truncation, ZeroInflation
from ssanova._likelihoods.joint import Profile
from ssanova._storage.record import Record
from ssanova._storage.records.checks import are_finite, require
from ssanova._storage.records.posteriors import check_low_rank


def _read_distribution(name: str, labels: tuple[Any, ...]) -> Distribution:
    return DISTRIBUTIONS[name]().with_labels(labels)


def _check_profile(posterior: ProfilePosterior) -> None:
    check_low_rank(posterior)
    check_low_rank(replace(posterior, reduced=posterior.steady))
    is_whole = len(posterior.response) == posterior.features.width + 1
    require(is_whole and are_finite(posterior.response), "the coefficients")


SEVERAL_PREDICTORS = (
    Record("joint", Joint, "distribution root[_ _] cases notes process information", since=3),
    Record("zero-inflation", ZeroInflation, "base", since=3),
    Record("hurdle", Truncation, "base", since=3),
    Record("distribution", Distribution, "name labels", since=3, with_subclasses=True,
           write=lambda distribution: {"labels": getattr(distribution, "labels", ())},
           read=_read_distribution),
    Record("profile-likelihood", Profile, "family", since=3),
    Record("profile-posterior", ProfilePosterior,
           "features theta[K] d[M] beta[FEATURES] reduced steady response[_]",
           since=3, check=_check_profile),
)  # fmt: skip
