"""The formulas that ``varying=`` gives to the parameters of a distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ssanova._formula.parser import parse
from ssanova._formula.terms import Formula
from ssanova._messages import SSANOVAError, listing


def for_parameters(
    formulas: Mapping[str, Formula], names: Sequence[str], family: str, shared: Formula | None
) -> list[Formula]:
    """Return the formula of each named parameter: by default a ``shared`` one, or a constant."""
    if unknown := [name for name in formulas if name not in names]:
        known = f"It takes {listing(names)}." if names else "Leave it out."
        if unknown[0] == "zero":
            known += " For extra zeros, write ZeroInflated or Hurdle as family=."
        raise SSANOVAError(
            f"The {family} family has no parameter {unknown[0]!r} for varying=. {known}"
        )
    default = parse("~ 1") if shared is None else replace(shared, response=())
    return [formulas.get(name, default) for name in names]
