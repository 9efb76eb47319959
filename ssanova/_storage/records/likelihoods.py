"""The records of the families, and of the likelihoods that are built on them."""

from collections import ChainMap
from dataclasses import fields
from typing import Any

from ssanova._data.series.ar1 import AR1
from ssanova._data.series.neighbours import Series
from ssanova._data.series.spacing import Spacing
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._likelihoods.correlation import Correlation
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.negative_binomial import NegativeBinomial
from ssanova._likelihoods.families.table import SAVED_FAMILIES
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import Predicted
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.links import Link
from ssanova._likelihoods.partial import Partial
from ssanova._likelihoods.ridge_prior import WithRidgePrior
from ssanova._likelihoods.standardised import Standardised
from ssanova._storage import field_types
from ssanova._storage.codec import UnstorableError
from ssanova._storage.record import Fields, Record
from ssanova._storage.records.checks import are_finite, require

_SAVED = ChainMap[str, Any](SAVED_FAMILIES, {Predicted.name: Predicted})
# Settings that the format has for a family, and that the family does without.
_RETIRED = {"t": {"is_warming": False}}


def _write_family(family: Family) -> Fields:
    """Return the fields of a family, whose attributes are its ``settings``.

    The negative binomial alone has its α in the fields that version 1 made for it.
    """
    if _SAVED.get(family.name) is not type(family):
        raise UnstorableError(f"Cannot save {type(family).__name__}, which is not a listed family.")
    settings = {field.name: getattr(family, field.name) for field in fields(family)}
    link, alpha, estimates_alpha = settings.pop("link"), 0.0, False
    if type(family) is NegativeBinomial:
        alpha, estimates_alpha = settings.pop("alpha"), settings.pop("estimates_alpha")
    return {
        "link": Link(link.name, link.power),
        "dispersion": alpha,
        "estimates_dispersion": estimates_alpha,
        "settings": settings | _RETIRED.get(family.name, {}),
    }


def _read_family(
    name: str, link: Link, dispersion: float, estimates_dispersion: bool, settings: dict[str, Any]
) -> Family:
    if _SAVED[name] is NegativeBinomial:
        settings = settings | {"alpha": dispersion, "estimates_alpha": estimates_dispersion}
    retired = _RETIRED.get(name, {})
    settings = {key: value for key, value in settings.items() if key not in retired}
    field_types.check_arguments(_SAVED[name], settings)  # which it may compute with
    return _SAVED[name](link, **settings)


def _write_process(process: Latent) -> Fields:
    """Return the likelihood given the process only if it is more than its family."""
    return {"given": None if type(process.given) is Independent else process.given}


def _read_process(family: Family, given: Independent | None, **same: Any) -> Latent:
    return Latent(family, given=given or Independent(family), **same)


def _check_process(process: Latent) -> None:
    sizes = process.variance, process.shift, process.scale
    require(are_finite(*sizes) and min(*sizes, process.span) > 0, "the latent process")


LIKELIHOODS = (
    Record("family", Family, "name link dispersion estimates_dispersion",
           added={2: {"settings": {}}}, write=_write_family, read=_read_family,
           with_subclasses=True),
    Record("link", Link, "name power"),
    Record("anchored", WithRidgePrior, "family design centre precision", since=2),
    Record("standardised", Standardised, "family", since=3),
    Record("partial-likelihood", Partial, "family precision", since=2),
    Record("autoregression", Autoregressive, "family spacing errors estimates_rho", since=2),
    Record("latent-process", Latent,
           "family spacing errors estimates_rho given variance shift scale least_scale "
           "span estimates_variance is_laplace", since=3, write=_write_process, read=_read_process,
           check=_check_process),
    Record("correlation", Correlation, "rate is_negative", since=2),
    Record("ar1", AR1, "time by rho step", since=2, added={3: {"nugget": False}},
           write=lambda errors: {"step": errors._step}),
    Record("series-reader", Series, "errors spacing in_days", since=2,
           added={3: {"is_latent": False}}),
    Record("spacing", Spacing, "step is_whole is_signed shortest median gaps[gaps] counts[gaps]",
           since=2),
)  # fmt: skip
