"""Random formulas may be refused, but only with an SSANOVAError.

Set SSANOVA_FUZZ to the number of formulas for a longer run.
"""

import os
import random
import warnings

import numpy as np
import pandas as pd

from ssanova import SSANOVA, SSANOVAError
from ssanova._formula.parser import parse

COUNT = int(os.environ.get("SSANOVA_FUZZ", "1000"))
COLUMNS = ["x", "x", "z", "z", "g", "h", "k", "t", "p", "d", "b", "o", "`a b`", "µ", "y", "nope"]
CONSTANTS = [
    *["0", "1", "2", "3", "-1", "0.5", "1e400", "1e-320", "1j", "None", "True", "...", "'a'", "''"],
    *["'7D'", "b'a'", "(0, 1)", "[]", "()", "{}", "[[1], [2]]", "[1, [2]]", "np.nan", "Sum", "np"],
]
OPTIONS = ["m", "period", "domain", "scale", "knots", "df", "levels", "contrasts", "k", "degree"]
TERMS = ["s", "s", "s", "tp", "re", "sphere", "offset", "C", "I", "te"]
FUNCTIONS = [
    *["I", "C", "Q", "center", "scale", "poly", "bs", "cr", "cc", "hashed", "lag", "np.log"],
    *["np.roll", "np.where", "np.c_", "np.column_stack", "np.array", "len", "list", "str", "dict"],
]
METHODS = [
    *[".shift(1)", ".shift(99)", ".cumsum()", ".mean()", ".dt.year", ".dt", ".str[0]", ".values"],
    *["[0]", "[::-1]", ".cat.codes", ".astype(str)", ".isna()", ".to_frame()", ".diff()", ".index"],
]
DEBRIS = [
    *"()[]{}`'\"~+-*/:^|,.=%\\#!@$&<>;?_ \t\n\0é²\ud800",
    *["**", "%in%", ":=", "lambda", " if ", "_f0", "_q78_", "_qff_", "0", "1", "s(", "``"],
]


def expression(rng, depth):
    if not depth or (draw := rng.random()) < 0.5:
        return rng.choice(COLUMNS if rng.random() < 0.93 else CONSTANTS)
    inner = expression(rng, depth - 1)
    if draw < 0.65:
        return inner + rng.choice(METHODS)
    if draw < 0.8:
        operator = rng.choice(["+", "-", "*", "/", ">", "==", "&", "//", "%", ","])
        return f"({inner} {operator} {expression(rng, depth - 1)})"
    return call(rng, FUNCTIONS, depth - 1)


def call(rng, names, depth):
    arguments = [expression(rng, depth) for _ in range(rng.choice([1, 1, 1, 1, 2, 2, 3, 0]))]
    while rng.random() < 0.25:
        arguments.append(f"{rng.choice(OPTIONS)}={rng.choice(CONSTANTS)}")
    return f"{rng.choice(names)}({', '.join(arguments)})"


def terms(rng, depth):
    if depth and rng.random() < 0.5:
        operator = rng.choice(["+", "+", "+", "*", ":", "-", "/"])
        text = f"{terms(rng, depth - 1)} {operator} {terms(rng, depth - 1)}"
        return rng.choice(["{}", "{}", "({})", "({})**2"]).format(text)
    return call(rng, TERMS, 2) if rng.random() < 0.6 else expression(rng, 2)


def formula(seed):
    """Return a formula that follows the grammar, in a third of cases with a few typing errors."""
    rng = random.Random(seed)
    text = f"{'y' if rng.random() < 0.85 else expression(rng, 2)} ~ {terms(rng, 2)}"
    for _ in range(rng.choice([0, 0, 0, 0, 1, 3])):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(["", rng.choice(DEBRIS)]) + text[at + rng.randrange(2) :]
    return text


def table(size=30):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(size, 5)), columns=["x", "z", "y", "a b", "µ"])
    return data.assign(
        z=data.z.mask(data.index == 3),
        g=np.resize(["u", "v", "w"], size),
        h=pd.Categorical(rng.choice(["low", "high"], size), ["low", "high"], ordered=True),
        k=rng.integers(0, 4, size),
        t=pd.date_range("2020", periods=size, freq="40D", tz="Europe/Paris"),
        p=pd.period_range("2020Q1", periods=size, freq="Q-MAR"),
        d=pd.to_timedelta(data.x, "D"),
        b=data.x > 0.5,
        o=pd.array([None, *range(2**60, 2**60 + size - 1)]),
    )


def test_only_our_own_error_escapes():
    data, escaped, built = table(), {}, 0
    for text in map(formula, range(COUNT)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                parse(text)
                SSANOVA(text, data)
                built += 1
        except SSANOVAError:
            pass
        except Exception as error:
            escaped.setdefault(f"{type(error).__name__}: {ascii(error)[:90]}", text)
    print(f"{built:,} of {COUNT:,} formulas gave a model")
    assert not escaped, "\n".join(f"{text!a}: {error}" for error, text in escaped.items())
    assert built > COUNT / 20
