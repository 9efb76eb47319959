"""A parsed formula: terms that are products of factors."""

from dataclasses import dataclass, field

from ssanova._formula.names import to_text
from ssanova._spaces.table import CALLS, LATER_CALLS, SPATIAL_CALLS

SMOOTH_KINDS = ("s", *CALLS)
_LONGEST_OPTION = 30  # characters

# The variants of s(x) that auto() chooses among, with their options. No formula can spell them.
PLAIN, WARPED, ROUGH, STEP = "(plain)", "(warped)", "(rough)", "(step)"
FOUND_OPTIONS = {
    PLAIN: {},
    WARPED: {"warp": "True"},
    ROUGH: {"warp": "True", "m": "1"},
    STEP: {"m": "1"},  # for a number with two values
}

FactorKey = tuple[str, frozenset[str], str]


@dataclass(frozen=True)
class Factor:
    """A call such as ``s(x)``, ``tp(x, y)``, ``re(g)`` or ``offset(z)``, or a plain ``z``.

    ``sources`` holds the arguments as Python code. A random effect with several is their product.
    The argument of ``by=`` is a factor too, of the kind "by"; ``by=a:b`` has several sources.
    Those of ``lags()`` are its exposure, its longest lag, its time and any that tell its series.

    Attributes
    ----------
    variant : the options that set it apart from an earlier smooth of the same variables.
    shows_variant : whether its label needs those, to tell two terms apart.
    """

    kind: str
    sources: tuple[str, ...]
    variant: str = ""
    shows_variant: bool = field(default=False, compare=False)

    @property
    def key(self) -> FactorKey:
        """What every spelling of the factor shares."""
        return self.kind, frozenset(self.sources), self.variant

    @property
    def label(self) -> str:
        names = [to_text(source) for source in self.sources]
        if self.kind == "re" and len(names) > 1:
            return ":".join(f"re({name})" for name in names)
        if self.kind == "lags":
            del names[1:]
        if self.kind == "signal" and len(names[0]) > _LONGEST_OPTION:
            names = [f"{names[0][: _LONGEST_OPTION // 2]}...{names[0][-_LONGEST_OPTION // 2 :]}"]
        names += [self.variant] * (self.shows_variant and bool(self.variant))
        if self.kind in ("plain", "by"):
            return ":".join(names)
        return f"{self.kind}({', '.join(names)})"


@dataclass(frozen=True)
class Term:
    """A tensor product of factors."""

    factors: tuple[Factor, ...]

    @property
    def key(self) -> frozenset[FactorKey]:
        """What every spelling of the term shares."""
        return frozenset(factor.key for factor in self.factors)

    @property
    def kinds(self) -> set[str]:
        return {factor.kind for factor in self.factors}

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(source for factor in self.factors for source in factor.sources)

    @property
    def by(self) -> tuple[str, ...]:
        """The sources of any ``by=``."""
        return next((factor.sources for factor in self.factors if factor.kind == "by"), ())

    @property
    def is_found(self) -> bool:
        return self.factors[0].variant in FOUND_OPTIONS

    @property
    def is_smooth(self) -> bool:
        return not self.kinds.isdisjoint(SMOOTH_KINDS)

    @property
    def label(self) -> str:
        rest = [factor for factor in self.factors if factor.kind != "by"]
        if all(factor.kind == "s" and not factor.shows_variant for factor in rest):
            rest = [Factor("s", tuple(factor.sources[0] for factor in rest))]
        return self.joined({factor: factor.label for factor in rest})

    def joined(self, labels: dict[Factor, str]) -> str:
        """Join the labels of the factors, with any ``by=`` in that of the last smooth."""
        if by := [factor.label for factor in self.factors if factor.kind == "by"]:
            last = [factor for factor in labels if factor.kind in ("s", *SPATIAL_CALLS)][-1]
            labels = labels | {last: f"{labels[last][:-1]}, by={by[0]})"}
        return ":".join(labels.values())


def order_of(term: Term) -> int:
    """Return the number by which terms are sorted: main effects first, and outer groups first."""
    return len(term.sources) if term.kinds <= {"re"} else len(term.factors)


@dataclass(frozen=True)
class Option:
    """A keyword given to a factor; ``shared`` if the call named other variables too."""

    factor: Factor
    name: str
    source: str
    shared: bool


@dataclass(frozen=True)
class FoundTerm:
    """A term that ``auto()`` has found, with the rank and the θ of each of its subspaces.

    ``gain`` is what the criterion would lose without it, and ``pvalue`` allows for the search.
    """

    label: str
    ranks: tuple[int, ...]
    theta: tuple[float, ...]
    gain: float
    pvalue: float


@dataclass(frozen=True)
class Automatic:
    """The columns of ``auto()``, and the most of them that one term may have.

    After the search it has the terms that were ``found``, and the ``unfit`` columns with the reason
    why each was not searched.
    """

    columns: tuple[str, ...]
    order: int
    found: tuple[FoundTerm, ...] = ()
    unfit: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Formula:
    """The response's sources (none, one, or successes and failures) and the right-hand side.

    ``correlated`` has the random terms of each group that lme4's single bar joins. With ``select``,
    every smooth term is penalised as a whole, as those that ``auto()`` finds always are.
    """

    text: str
    response: tuple[str, ...]
    intercept: bool
    terms: tuple[Term, ...]
    options: tuple[Option, ...]
    correlated: tuple[tuple[Term, ...], ...] = ()
    select: bool = False
    automatic: Automatic | None = None

    @property
    def found(self) -> dict[str, FoundTerm]:
        """The terms that ``auto()`` has found, by label."""
        return {term.label: term for term in self.automatic.found} if self.automatic else {}

    def df_of(self, term: Term) -> str | None:
        """Return the source of any ``df=``, which holds only for a term with one smooth factor."""
        first, *others = (factor for factor in term.factors if factor.kind != "by")
        given = (o.source for o in self.options if o.name == "df" and o.factor.key == first.key)
        return None if others else next(given, None)

    @property
    def factors(self) -> list[Factor]:
        """The factors of all the terms, in order and with repeats."""
        return [factor for term in self.terms for factor in term.factors]

    @property
    def sources(self) -> tuple[str, ...]:
        """Every expression that reads the data."""
        return (*self.response, *(source for term in self.terms for source in term.sources))

    @property
    def shadowed_calls(self) -> list[str]:
        """The calls, such as ``gp``, whose names here mean functions of the caller's."""
        return [name for name in LATER_CALLS if any(f"{name}(" in code for code in self.sources)]

    def options_of(self, factor: Factor) -> list[Option]:
        """Return a factor's own options and, but for ``re()``, those of its other variants too."""
        if (given := FOUND_OPTIONS.get(factor.variant)) is not None:
            return [Option(factor, name, source, False) for name, source in given.items()]
        found = [option for option in self.options if option.factor.key == factor.key]
        taken = {option.name for option in found}
        for option in self.options if factor.kind != "re" else ():
            if option.factor.key[:2] == factor.key[:2] and option.name not in taken:
                found.append(option)
                taken.add(option.name)
        return found

    def label_with_options(self, term: Term) -> str:
        """Return a term's label with the options that hold for each of its factors."""
        if term.is_found or not any(map(self.options_of, term.factors)):
            return term.label
        labels = {}
        for factor in (factor for factor in term.factors if factor.kind != "by"):
            given = {option.name: option.source for option in self.options_of(factor)}
            given = {k: v for k, v in given.items() if k != "df" or self.df_of(term)}
            options = "".join(f", {name}={_brief(source)}" for name, source in given.items())
            bare = Factor(factor.kind, factor.sources).label
            labels[factor] = f"{bare[:-1]}{options})" if options else bare
        return term.joined(labels)


def _brief(source: str) -> str:
    """Return an option's value, unless it is as long as a list of knots."""
    return text if len(text := to_text(source)) <= _LONGEST_OPTION else "..."
