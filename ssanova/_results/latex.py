"""Turn any text into LaTeX that prints it, under pdfLaTeX with no packages as under XeLaTeX."""

import re
import unicodedata


def _table(pairs: str, form: str) -> dict[str, str]:
    """Map the first character of each word to ``form``, filled with the rest of the word."""
    return {word[0]: form % word[1:] for word in pairs.split()}


_COMMANDS = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {"[": "{[}", "*": "{*}"}  # either would join the \\ that ends the row before
    | _table(
        "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa "
        "λlambda μmu νnu ξxi πpi ϖvarpi ρrho ϱvarrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi "
        "χchi ψpsi ωomega ΓGamma ΔDelta ∆Delta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi "
        "ΩOmega ≤leq ≥geq ⩽leq ⩾geq ≦leq ≧geq ≠neq ≈approx ≃simeq ≅cong ∼sim ≡equiv ∝propto ≪ll "
        "≫gg ∓mp ∞infty √surd ∂partial ∇nabla ∑sum ∏prod ∫int ∈in ∉notin ⊂subset ⊃supset ⊆subseteq "
        "⊇supseteq ∩cap ∪cup ∅emptyset ∧wedge ∨vee ∀forall ∃exists ⊥perp ∥parallel ⋅cdot ∘circ "
        "⊕oplus ⊗otimes ↔leftrightarrow ⇐Leftarrow ⇒Rightarrow ⇔Leftrightarrow ℓell",
        r"\ensuremath{\%s}",
    )
    | _table("ΑA ΒB ΕE ΖZ ΗH ΙI ΚK ΜM ΝN ΟO ΡP ΤT ΧX οo", "%s")  # as in Latin
    | _table("−- ′' ″''", r"\ensuremath{%s}")
    # LaTeX knows these, but its default font encoding lacks them.
    | {
        letter: rf"{{\fontencoding{{T1}}\selectfont {letter}}}"
        for letter in "«»‹›‚„ÐðÞþĐđŊŋĄąĘęĮįŲųǪǫ˛"
    }
)
# What LaTeX prints by itself: Latin-1 and Latin Extended-A with a few gaps, and common punctuation.
_PLAIN = re.compile("(?![ĦħĸĿŀŉŦŧſ])[ -~\xa0-ž–—‘’“”†‡•…‰€™←↑→↓]")
_ACCENTS = dict(zip(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
    "`'^~=u.\"rHvdc", strict=True,
))  # fmt: skip
# Prints its first argument if the engine reads Unicode or the preamble has set that character up,
# and otherwise its second. A document may define it first.
_DEFINITION = (
    r"\providecommand{\ssanovachar}[2]{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else#2\fi\fi}"
)


def _stand_in(character: str) -> str:
    """Build a character from others where Unicode says how, or else give its code point."""
    kind, _, codes = unicodedata.decomposition(character).partition(" ")
    if kind.startswith("<"):
        parts = "".join(_stand_in_or_known(chr(int(code, 16))) for code in codes.split())
        command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind, "")
        return f"{command}{{{parts}}}"
    decomposed = unicodedata.normalize("NFD", character)
    base, marks = decomposed[0], decomposed[1:]
    if marks and base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            base = rf"\{_ACCENTS[mark]}{{{base}}}"
        return base
    return f"{{[}}U+{ord(character):04X}]"


def _known(character: str) -> str | None:
    """Return the LaTeX for a character that needs no stand-in, or else None."""
    return _COMMANDS.get(character, character if _PLAIN.match(character) else None)


def _stand_in_or_known(character: str) -> str:
    return _known(character) or _stand_in(character)


def _character(character: str) -> str:
    if known := _known(character):
        return known
    if not character.isprintable():
        return " " if character.isspace() else _stand_in(character)
    return rf"\ssanovachar{{{character}}}{{{_stand_in(character)}}}"


def escaped(text: str) -> str:
    """Return LaTeX for one line of text. Pass the finished document to `with_definitions`."""
    latex = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub("-(?=-)", "-{}", latex)


def with_definitions(latex: str) -> str:
    """Prefix some LaTeX with the definition of the macro that `escaped` may have used in it."""
    return f"{_DEFINITION}%\n{latex}" if r"\ssanovachar" in latex else latex
