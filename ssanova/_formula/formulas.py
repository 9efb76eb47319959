"""All the formulas of one model: that of its first predictor, and those of any others."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ssanova._formula.automatic import with_auto_apart
from ssanova._formula.dots import DOT, columns_in, in_signals, other_columns, without_dots
from ssanova._formula.headers import no_column
from ssanova._formula.names import to_code, without_strings
from ssanova._formula.parser import parse
from ssanova._formula.terms import Formula
from ssanova._messages import SSANOVAError


def _read(
    text: Any,
    select: bool,
    header: Collection[Any],
    taken: Collection[Any],
    context: Mapping[str, Any],
) -> Formula:
    def others() -> list[str]:
        return other_columns(text, header, [*taken, *in_signals(text, context)])

    functions = [name for name, value in context.items() if callable(value)]
    parsed = parse(without_dots(text, others), functions)
    formula = with_auto_apart(parsed, others, context)
    if DOT.search(without_strings(code := to_code(text))):  # from which names may be subtracted
        read = " ".join([*parsed.sources, *(option.source for option in parsed.options), "np"])
        if unknown := columns_in(code) - columns_in(read) - {*header, *context}:
            raise no_column(min(unknown), header)
    return replace(formula, select=True) if select else formula


def with_inputs_of(first: Formula, *others: Formula) -> Formula:
    """Return a formula that also reads what the others do."""
    terms = tuple(term for formula in (first, *others) for term in formula.terms)
    options = tuple(option for formula in (first, *others) for option in formula.options)
    return replace(first, terms=terms, options=options)


@dataclass(frozen=True)
class Formulas:
    """The ``main`` formula, and the arguments ``variance=`` and ``varying=``."""

    main: Formula
    variance: Formula | None
    varying: Mapping[str, Formula]

    @classmethod
    def of(
        cls,
        text: Any,
        variance: Any,
        varying: Any,
        select: Any,
        header: Collection[Any],
        taken: Collection[Any],
        context: Mapping[str, Any],
    ) -> Self:
        """Parse them. A dot stands neither for the response nor for the ``taken`` columns."""
        if not isinstance(select, bool | np.bool_):
            raise SSANOVAError(f"select= must be True or False, not {select!r}.")
        if not isinstance(varying := {} if varying is None else varying, Mapping):
            raise SSANOVAError(
                "varying= must be a dict such as {'scale': '~ s(x)'}, not "
                f"{type(varying).__name__}."
            )
        main = _read(text, bool(select), header, taken, context)
        taken = [*taken, *columns_in(" ".join(main.response))]

        def further(argument: str, text: Any) -> Formula:
            if isinstance(text, str) and "~" in text:
                formula = _read(text, bool(select), header, taken, context)
                if not formula.response:
                    return formula
            raise SSANOVAError(f"{argument} must be a formula such as '~ s(x)', not {text!r}.")

        others = {str(name): further(f"varying[{name!r}]", text) for name, text in varying.items()}
        return cls(main, None if variance is None else further("variance=", variance), others)

    def __iter__(self) -> Iterator[Formula]:
        return filter(None, [self.main, self.variance, *self.varying.values()])

    @property
    def joined(self) -> Formula:
        """A formula that reads what any of them does, so that all have the same rows."""
        return with_inputs_of(*self)
