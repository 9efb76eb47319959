"""The one table of the calls of a formula that have spaces of their own.

Only ``s()`` is not here, as it has a space for each kind of variable.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from ssanova._spaces.lags import choose_lags
from ssanova._spaces.levels import RandomEffect
from ssanova._spaces.markov import choose_markov, labels_of_graph
from ssanova._spaces.matern import choose_matern
from ssanova._spaces.related import choose_related, labels_of_matrix
from ssanova._spaces.signal import choose_signal
from ssanova._spaces.space import Request, Space
from ssanova._spaces.sphere import choose_sphere
from ssanova._spaces.thin_plate import choose_thin_plate


class Call(NamedTuple):
    """What chooses a call's space, or the spaces that it adds up, by name.

    Its variables are the "coordinates" of one input, the "groups" of a random effect, or a "curve".
    It takes from the ``fewest`` to the ``most`` of them. Coordinates also take ``df=`` and ``by=``.
    If it ``is_random``, σ²θ is the variance of an effect or a process, and is reported as one.
    """

    choose: Callable[[Request], Space | Mapping[str, Space]]
    takes: Literal["coordinates", "groups", "curve"]
    options: tuple[str, ...]
    fewest: int = 1
    most: int = 99
    is_random: bool = False


class Relation(NamedTuple):
    """An option of ``re()``: what chooses its space, and what lists the levels that it names."""

    choose: Callable[[Request], Space]
    labels: Callable[[Any], list[Any] | None]


RELATIONS = {
    "neighbours": Relation(choose_markov, labels_of_graph),
    "covariance": Relation(choose_related, labels_of_matrix),
}


def _choose_effects(request: Request) -> Space:
    for name in request.options:
        return RELATIONS[name].choose(request)
    return RandomEffect(len(request.levels))


CALLS = {
    "tp": Call(choose_thin_plate, "coordinates", ("m", "scale", "knots")),
    "sphere": Call(choose_sphere, "coordinates", (), 2, 2),
    "gp": Call(choose_matern, "coordinates", ("nu", "range"), is_random=True),
    "re": Call(_choose_effects, "groups", tuple(RELATIONS), is_random=True),
    "lags": Call(choose_lags, "curve", ("time", "by", "linear"), 2, 2),
    "signal": Call(choose_signal, "curve", ("at",), 1, 1),
}
SPATIAL_CALLS = tuple(name for name, call in CALLS.items() if call.takes == "coordinates")
CURVE_CALLS = tuple(name for name, call in CALLS.items() if call.takes == "curve")
RANDOM_CALLS = frozenset(name for name, call in CALLS.items() if call.is_random)
# A released program may have a function in its context= with the name of any call but those of the
# first release. That function then comes first.
LATER_CALLS = frozenset(CALLS) - {"tp", "sphere", "re"}
