"""The one table of which parts of a model combine.

Any set of the `PARTS` works together unless it holds a pair that is listed in `UNSUPPORTED`.
"""

from collections.abc import Mapping

from ssanova._messages import SSANOVAError

# Each part, with how a message names it unless the caller's own spelling is given.
PARTS = {
    "family": "a non-Gaussian family",  # or a Gaussian one with another link
    "own scale": "a family that has no scale, or estimates its own",
    "survival": "a survival model",
    "cox": "the cox family",
    "hazard": "the hazard family",
    "automatic": "auto()",
    "lags": "lags()",
    "start": "start=",
    "df": "df=",
    "quantile": "a Quantile",
    "ordinal": "the ordinal family",
    "classes": "the multinomial family",
    "scale": "scale=",
    "errors": "errors=AR1()",
    "latent": "errors=AR1() with a non-Gaussian family",  # or with a nugget
    "estimated rho": "estimating rho",
    "variance": "variance=",
    "joint": "a model with several predictors",
    "callback": "callback=",
    "sampling": "sampling_weights=",
    "robust": "a robust cov_type=",
    "constraints": "constraints=",
    "operator": "operator=",
    "bar": "a correlated random effect such as (1 + x | g)",
    "arrays": "response= or an array of weights=",
    "dask": "Dask data",
    "ml": "method='ml'",
    "gcv": "method='gcv'",
    "ubre": "method='ubre'",
    "gu-wahba": "algorithm='gu-wahba'",
    "smoothing": "smoothing=",
    "exact": "engine='exact'",
    "lowrank": "the low-rank engine",
    "rank": "rank=, which is for the low-rank engine",
}

_GIVE_RHO = "Use method='reml', or give AR1 its rho=."
_NEWTON = "Use algorithm='newton'."
_TWO_BARS = "Write (1 + x || g) for effects that do not correlate."
_BY_LIKELIHOOD = "Use method='reml' or method='ml'."
_COMPUTE = "Pass data.compute()."
_STRETCHES = "Use fit(cov_type='cluster', groups=...), with long stretches of a series as groups."
_WRITE_OUT = "Leave it out, or write out the terms that auto() finds without it."
_NOT_WITH_AUTO = (
    "hazard", "errors", "constraints", "operator", "smoothing", "start", "rank", "callback",
    "exact", "gu-wahba",
)  # fmt: skip

# Each pair that is refused, with its remedy.
UNSUPPORTED = {
    **{("automatic", part): _WRITE_OUT for part in _NOT_WITH_AUTO},
    ("automatic", "variance"): "Write varying={'scale': ...} in its place.",
    ("automatic", "sampling"): "Find the terms without them, and then write those out.",
    ("automatic", "robust"): "Allow for clusters with a term such as re(g).",
    ("automatic", "dask"): "Pass data.compute(), or a sample of it.",
    ("automatic", "gcv"): _BY_LIKELIHOOD,
    ("automatic", "ubre"): _BY_LIKELIHOOD,
    ("variance", "family"): "It is for Gaussian errors. Write varying={'scale': ...} in its place.",
    ("variance", "operator"): "Give weights= in its place.",
    ("variance", "scale"): "Leave one of them out.",
    ("joint", "variance"): "Write varying={'scale': ...} in its place.",
    ("classes", "errors"): "Give each short stretch of a series a random effect.",
    ("joint", "sampling"): "Use a family with one predictor, such as 'cox' for times.",
    ("joint", "robust"): "Allow for clusters with random effects.",
    ("joint", "constraints"): "Leave them out.",
    ("joint", "operator"): "Leave it out.",
    ("joint", "bar"): _TWO_BARS,
    ("joint", "callback"): "Leave it out.",
    ("joint", "gcv"): _BY_LIKELIHOOD,
    ("joint", "ubre"): _BY_LIKELIHOOD,
    ("joint", "scale"): "Leave it out.",
    ("joint", "gu-wahba"): _NEWTON,
    ("joint", "exact"): "Leave the engine to 'auto'.",
    ("errors", "survival"): "Allow for clusters with re(g), or with cov_type='cluster'.",
    ("errors", "quantile"): _STRETCHES,
    ("errors", "ordinal"): _STRETCHES,
    ("latent", "variance"): "Write varying={'scale': ...} in its place.",
    ("latent", "constraints"): "Leave them out.",
    ("latent", "bar"): _TWO_BARS,
    ("latent", "robust"): "Leave out one of them, as each allows for the correlation.",
    ("latent", "dask"): _COMPUTE,
    ("latent", "gcv"): _BY_LIKELIHOOD,
    ("latent", "ubre"): _BY_LIKELIHOOD,
    ("latent", "gu-wahba"): _NEWTON,
    ("latent", "exact"): "Leave the engine to 'auto'.",
    ("survival", "constraints"): "Leave them out.",
    ("survival", "operator"): "Leave it out.",
    ("survival", "dask"): _COMPUTE,
    ("survival", "gcv"): _BY_LIKELIHOOD,
    ("survival", "ubre"): _BY_LIKELIHOOD,
    ("cox", "exact"): "Leave the engine to 'auto'.",
    ("cox", "bar"): _TWO_BARS,
    ("quantile", "operator"): "Leave it out.",
    ("quantile", "gcv"): _BY_LIKELIHOOD,
    ("quantile", "ubre"): _BY_LIKELIHOOD,
    ("own scale", "scale"): "Leave it out.",
    ("errors", "operator"): "Decorrelate the operator and the response yourself.",
    ("bar", "constraints"): _TWO_BARS,
    ("bar", "operator"): _TWO_BARS,
    ("bar", "gu-wahba"): _NEWTON,
    ("sampling", "variance"): "Leave out variance=, as the errors allow for a changing variance.",
    ("sampling", "errors"): "Use fit(cov_type='cluster', groups=...) with the series as groups.",
    ("sampling", "constraints"): "Leave them out.",
    ("sampling", "operator"): "Leave them out.",
    ("sampling", "bar"): _TWO_BARS,
    ("sampling", "dask"): _COMPUTE,
    ("robust", "variance"): "Leave out variance=, as the errors allow for a changing variance.",
    ("robust", "constraints"): "Leave them out.",
    ("robust", "operator"): "Leave it out.",
    ("robust", "bar"): _TWO_BARS,
    ("robust", "dask"): _COMPUTE,
    ("robust", "gcv"): _BY_LIKELIHOOD,
    ("robust", "ubre"): _BY_LIKELIHOOD,
    ("robust", "gu-wahba"): _NEWTON,
    ("robust", "exact"): "Leave the engine to 'auto'.",
    ("gcv", "estimated rho"): _GIVE_RHO,
    ("ubre", "estimated rho"): _GIVE_RHO,
    ("gu-wahba", "family"): _NEWTON,
    ("gu-wahba", "estimated rho"): _NEWTON,
    ("gu-wahba", "ml"): _NEWTON,
    ("gu-wahba", "smoothing"): _NEWTON,
    ("gu-wahba", "df"): _NEWTON,
    ("gu-wahba", "lowrank"): _NEWTON,
    ("gu-wahba", "rank"): _NEWTON,
    ("gu-wahba", "dask"): _COMPUTE,
    ("exact", "dask"): _COMPUTE,
    ("exact", "rank"): "Leave one of them out.",
    ("lags", "dask"): _COMPUTE,
    ("lags", "operator"): "Leave it out.",
    ("lags", "hazard"): "Use family='cox', with a row for each interval.",
    ("operator", "dask"): _COMPUTE,
    ("arrays", "dask"): "Name the response in the formula, and a column as weights=.",
}


def refusal(used: Mapping[str, bool | str]) -> str:
    """Name the first pair of the parts in use that does not combine, with its remedy; or return "".

    ``used`` says whether each part is in use. Text says that it is, and how to name it.
    """
    names = {part: PARTS[part] if name is True else name for part, name in used.items() if name}
    for (first, second), remedy in UNSUPPORTED.items():
        if first in names and second in names:
            return f"{names[first]} does not support {names[second]}. {remedy}"
    return ""


def require_supported(used: Mapping[str, bool | str]) -> None:
    """Raise any `refusal`."""
    if text := refusal(used):
        raise SSANOVAError(text)
