"""A parsed formula: terms that are products of factors."""

from dataclasses import dataclass

from ssanova._formula.names import to_text

SMOOTH_KINDS = ("s", "tp", "sphere", "re")
_LONGEST_OPTION = 30  # characters


@dataclass(frozen=True)
class Factor:
    """One of ``s(x)``, ``tp(x, y)``, ``sphere(lat, lon)``, ``re(g)``, ``offset(z)`` or plain ``z``.

    ``sources`` holds the arguments as Python code. A random effect with several is their product.
    """

    kind: str
    sources: tuple[str, ...]

    @property
    def key(self) -> tuple[str, frozenset[str]]:
        """What every spelling of the factor shares."""
        return self.kind, frozenset(self.sources)

    @property
    def label(self) -> str:
        names = [to_text(source) for source in self.sources]
        if self.kind == "re":
            return ":".join(f"re({name})" for name in names)
        return names[0] if self.kind == "plain" else f"{self.kind}({', '.join(names)})"


@dataclass(frozen=True)
class Term:
    """A tensor product of factors."""

    factors: tuple[Factor, ...]

    @property
    def key(self) -> frozenset[tuple[str, frozenset[str]]]:
        """What every spelling of the term shares."""
        return frozenset(factor.key for factor in self.factors)

    @property
    def kinds(self) -> set[str]:
        return {factor.kind for factor in self.factors}

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(source for factor in self.factors for source in factor.sources)

    @property
    def is_smooth(self) -> bool:
        return not self.kinds.isdisjoint(SMOOTH_KINDS)

    @property
    def label(self) -> str:
        if self.kinds == {"s"}:
            return Factor("s", self.sources).label
        return ":".join(factor.label for factor in self.factors)


@dataclass(frozen=True)
class Option:
    """A keyword given to a factor; ``shared`` if the call named other variables too."""

    factor: Factor
    name: str
    source: str
    shared: bool


@dataclass(frozen=True)
class Formula:
    """The response's sources (none, one, or successes and failures) and the right-hand side."""

    text: str
    response: tuple[str, ...]
    intercept: bool
    terms: tuple[Term, ...]
    options: tuple[Option, ...]

    @property
    def sources(self) -> tuple[str, ...]:
        """Every expression that reads the data."""
        return (*self.response, *(source for term in self.terms for source in term.sources))

    def label_with_options(self, term: Term) -> str:
        """Return a term's label with the options that hold for each of its factors."""
        labels = []
        for factor in term.factors:
            given = {own.name: own.source for own in self.options if own.factor.key == factor.key}
            options = "".join(f", {name}={_brief(source)}" for name, source in given.items())
            labels.append(f"{factor.label[:-1]}{options})" if options else factor.label)
        is_bare = labels == [factor.label for factor in term.factors]
        return term.label if is_bare else ":".join(labels)


def _brief(source: str) -> str:
    """Return an option's value, unless it is as long as a list of knots."""
    return text if len(text := to_text(source)) <= _LONGEST_OPTION else "..."
