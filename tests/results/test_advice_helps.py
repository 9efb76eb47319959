"""The code in each piece of advice runs on the data that drew it, and the finding then goes."""

import ast
import re
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

from ssanova import AR1, SSANOVA, Bounds, Quantile, ZeroInflated

N = 300
FAMILY, VARIANCE, ERRORS = r"family='\w+'", r"variance='[^']+'", r"errors=AR1\(.*?\)"
VARYING = r"varying=\{.*?\}"


def simulate():
    """Return inputs, and a response for each fault."""
    rng = np.random.default_rng(0)
    t, x, z, noise = np.arange(N), rng.random(N), rng.random(N), rng.normal(size=N)
    f, g, who = np.sin(6 * x), np.resize([*"abc"], N), t // 10
    mean, series = np.exp(2 + f), lfilter([0.3], [1, -0.7], rng.normal(size=N))
    level = rng.normal(size=30)[who]
    due = rng.exponential(np.exp(-f))
    early = np.exp(2.5 * (z - 0.5))
    columns = {
        "counts": rng.poisson(rng.gamma(mean / 3, 3)),
        "hits": rng.binomial(30, rng.beta(9 * expit(f), 9 * expit(-f))),
        "zeros": rng.poisson(rng.gamma(10, mean / 5)) * (rng.random(N) > 0.25),
        "plain": f + 0.3 * noise,
        "series": f + series,
        "panel": f + lfilter([0.3], [1, -0.7], noise.reshape(30, 10)).ravel(),
        "rate": rng.poisson(np.exp(3.5 + series)),
        "cycle": f + series + np.sin(2 * np.pi * t / 7),
        "alternating": f + lfilter([0.3], [1, 0.7], noise),
        "grouped": f + level + 0.3 * noise,
        "fan": f + (0.1 + x) * noise,
        "fans": f + np.exp(2 * z + 1.5 * (g == "a")) * noise,
        "bowl": f + (0.1 + 8 * (x - 0.5) ** 2) * noise,
        "spread": rng.gamma(30, np.exp(level) / 30),
        "amount": rng.gamma(3, np.exp(f)),
        "steep": rng.wald(np.exp(1.5 * f), 8),
        "wild": f + 0.3 * rng.standard_t(2.5, N),
        "skewed": f + rng.exponential(size=N),
        "waiting": rng.gamma(3, np.exp(f / 10)),
        "rating": np.digitize(rng.logistic(f), [-1, 0, 1]),
        "few": rng.poisson(rng.gamma(2, np.exp(f))),
        "claim": rng.gamma(2 * rng.poisson(np.exp(f)), 1),
        "share": rng.beta(3 * expit(2 * f), 3 * expit(-2 * f)),
        "yes": rng.binomial(1, expit(3 * f)),
        "waves": np.sin(90 * x) + 0.3 * noise,
        "twin": x + 0.01 * noise,
        "by_group": due ** np.where(g == "a", 2.5, 1),
        "by_number": due ** (1 / early),
        "by_curve": rng.exponential(size=N) ** np.exp(f) * np.exp(-f),
    }
    inputs = {"t": t, "x": x, "z": z, "g": g, "who": who, "visit": t % 10, "site": t % 2}
    data = pd.DataFrame(inputs | columns).assign(event=rng.random(N) < 0.9, level=level)
    return data.assign(misses=30 - data.hits, part=data.hits / 30 * data.yes, entry=0.0)


DATA = simulate()


def keywords(code, **names):
    """Return the arguments that some code such as ``family='t'`` passes."""
    return eval(f"dict({code})", {"AR1": AR1, "ZeroInflated": ZeroInflated, **names})


@dataclass(frozen=True)
class Analysis:
    formula: str
    model: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    data: pd.DataFrame = field(default_factory=lambda: DATA)

    @cached_property
    def _outcome(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = SSANOVA(self.formula, self.data, **self.model).fit(**self.options)
        return result, [str(warning.message) for warning in caught]

    @property
    def result(self):
        return self._outcome[0]

    def told(self, finding):
        """Return the advice of the check of this name, or else any warning with these words."""
        warned = " ".join(text for text in self._outcome[1] if finding in text)
        return warned or self.result.check().advice.get(finding, "")

    def code(self, finding, pattern):
        found = re.findall(pattern, self.told(finding))
        assert found, self.told(finding)
        return found

    def passing(self, code, **names):
        return replace(self, model=self.model | keywords(code, **names))

    def fitting(self, code):
        """Return the analysis with a call such as ``fit('gcv')`` in place of its own."""
        options = eval(code, {"fit": lambda method="reml", **more: {"method": method, **more}})
        return replace(self, options=options)


def case(formula, finding, pattern, options=None, data=DATA, **model):
    analysis = Analysis(formula, model, options or {}, data)
    return pytest.param(analysis, finding, pattern, id=f"{finding}: {formula} {model or ''}")


@pytest.mark.parametrize(
    "analysis, finding, pattern",
    [
        case("counts ~ s(x)", "overdispersion", FAMILY, family="poisson"),
        case("hits + misses ~ s(x)", "overdispersion", FAMILY, family="binomial"),
        case("series ~ s(x) + s(t)", "autocorrelation", ERRORS),
        case("panel ~ s(x) + visit + re(who)", "autocorrelation", ERRORS),
        case("fan ~ s(x)", "changing variance", VARIANCE),
        case("fans ~ s(x) + z + g", "changing variance", VARIANCE, variance="~ g"),
        case("bowl ~ s(x)", "changing variance", VARIANCE, variance="~ x"),
        case("spread ~ z + re(who)", "changing variance", f"{VARIANCE}|{FAMILY}"),
        case("amount ~ s(x)", "changing variance", f"{VARIANCE}|{FAMILY}"),
        case("steep ~ s(x)", "changing variance", f"{VARYING}|{FAMILY}", family="gamma"),
        case("fan ~ s(x)", "changing variance", VARYING, family="t"),
        case("skewed ~ s(x)", "skew", FAMILY),
        *(
            case("zeros ~ s(x)", "excess zeros", r"family=ZeroInflated\(.*?\)", family=family)
            for family in ("poisson", "negativebinomial")
        ),
        case("wild ~ s(x)", "heavy tails", FAMILY),
        case("waiting ~ s(x)", "skew", FAMILY),
        *(
            case(f"{response} ~ s(x)", "impossible responses", FAMILY)
            for response in (
                "rating",
                "I(rating - 2)",
                "few",
                "claim",
                "amount",
                "share",
                "part",
                "yes",
            )
        ),
    ],
)
def test_an_argument_of_the_model(analysis, finding, pattern):
    for code in analysis.code(finding, pattern):
        better = analysis.passing(code)
        assert better.result.converged and not better.told(finding), code


@pytest.mark.parametrize(
    "formula, family",
    [
        ("Surv(by_group, event) ~ s(x) + g", "cox"),
        ("Surv(entry, by_number, event) ~ z + s(x) + strata(site)", "cox"),
        ("Surv(by_number, event) ~ z + g * strata(site)", "cox"),
        ("Surv(by_number, event) ~ z + strata(who)", "cox"),
        ("Surv(by_curve, event) ~ s(x, m=1)", "cox"),
        ("Surv(7 * by_group, event > 0) ~ g", "cox"),
        ("Surv(by_group, event) ~ g + s(np.log(by_group))", "hazard"),
        ("Surv(by_group, event) ~ g", "hazard"),
    ],
)
def test_hazards_that_are_not_proportional(formula, family):
    analysis, finding = Analysis(formula, {"family": family}), "proportional hazards"
    ((text, code),) = analysis.code(finding, f"Fit ('.*') with ({FAMILY})")
    made = re.findall(r"make the column (\w+) from (.*)\.", analysis.told(finding))
    data = DATA.assign(**{name: DATA.eval(source) for name, source in made})
    better = replace(analysis.passing(code), formula=ast.literal_eval(text), data=data)
    assert not better.told(finding) and not better._outcome[1]


def test_skew_beside_a_changing_variance_and_for_one_centile():
    analysis = Analysis("skewed ~ s(x)", {"variance": "~ x"})
    (codes,) = analysis.code("skew", f"({FAMILY}), with ({VARYING}) in place of variance=")
    assert not analysis.passing(", ".join([*codes, "variance=None"])).told("skew")
    plain = Analysis("skewed ~ s(x)")
    (code,) = plain.code("skew", r"family=Quantile\(q\)")
    below = plain.passing(code, Quantile=Quantile, q=0.9).result.resid < 0
    assert below.mean() == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("sign", [1, -1])
def test_centiles_of_skewed_errors_in_a_series(sign):
    y = sign * DATA.skewed
    model = {"errors": AR1("t", rho=0.01), "constraints": [Bounds(lower=-1e6)]}
    analysis = Analysis("y ~ s(x)", model, data=DATA.assign(y=y))
    (code,) = analysis.code("skew", r"as (result.*)\.")
    for q in (0.03, 0.5, 0.97):
        assert np.mean(y < eval(code, {"result": analysis.result, "q": q})) == pytest.approx(
            q, abs=0.005
        )


def test_the_rows_behind_heavy_tails():
    analysis = Analysis("y ~ s(x)", data=DATA.assign(y=DATA.plain + 5 * (DATA.t % 100 == 0)))
    (code,) = analysis.code("heavy tails", r"result\.\S+\(\)")
    rows = eval(code, {"result": analysis.result}).index
    assert not replace(analysis, data=analysis.data.drop(rows)).told("heavy tails")


def test_overdispersion_in_words():
    known = Analysis("plain ~ s(x)", options={"scale": 0.03})
    (code,) = known.code("overdispersion", r"(fit\(\)) without scale=")
    assert not known.fitting(code).told("overdispersion")
    trials = Analysis("hits + misses ~ s(x)", {"family": "binomial"})
    assert "a random effect with a level for each row" in trials.told("overdispersion")
    assert not replace(trials, formula=f"{trials.formula} + re(t)").told("overdispersion")


def test_a_model_for_the_variance_of_a_series():
    analysis = Analysis("fan ~ s(x)", {"errors": AR1("t")})
    (code,) = analysis.code("changing variance", r"variance='.*?'")
    assert not analysis.passing(code).told("changing variance")


def test_autocorrelation_whose_remedy_needs_a_choice():
    finding = "autocorrelation"
    unnamed = Analysis("panel ~ s(x)")
    (code,) = unnamed.code(finding, ERRORS)
    assert not unnamed.passing(code, time="visit", series="who").told(finding)

    grouped = Analysis("grouped ~ s(x)")
    (call,) = grouped.code(finding, r"that need (\w+)\(\)")
    assert not replace(grouped, formula=f"grouped ~ s(x) + {call}(who)").told(finding)

    counts = Analysis("rate ~ t", {"family": "negativebinomial"})
    (code,) = counts.code(finding, ERRORS)
    assert not counts.passing(code).told(finding)

    tied = Analysis("series ~ s(x) + t", data=DATA.assign(t=DATA.t.replace(5, 4)))
    (code,) = tied.code(finding, ERRORS)
    assert "nugget=True" in code and not tied.passing(code).told(finding)


def test_errors_that_are_not_quite_ar1():
    finding = "autocorrelation"
    cycle = Analysis("cycle ~ s(x)", {"errors": AR1("t")})
    (term,) = cycle.code(finding, r"s\(t, period=\.\.\.\)")
    assert not replace(cycle, formula=f"cycle ~ s(x) + {term.replace('...', '7')}").told(finding)

    fixed = Analysis("series ~ s(x)", {"errors": AR1("t", rho=0.1)})
    assert "If you gave rho=, leave it out" in fixed.told(finding)
    assert not fixed.passing("errors=AR1('t')").told(finding)

    data = DATA.assign(day=2 * DATA.t + (DATA.t > 100))
    odd = Analysis("alternating ~ s(x)", {"errors": AR1("day")}, data=data)
    assert "number the periods" in odd.told("negatively correlated")
    assert not odd.passing("errors=AR1('t')").told("negatively correlated")


def test_concurvity():
    analysis = Analysis("y ~ x + s(twin)", data=DATA.assign(y=20 * (DATA.x + DATA.twin) + DATA.z))
    (code,) = analysis.code("concurvity", r"result\.predict\(.*\]\)")
    assert np.std(eval(code, {"result": analysis.result}) - 20 * (DATA.x + DATA.twin)) < 0.1
    for term in analysis.code("concurvity", r"^(\S+) and (\S+) can be mimicked")[0]:
        assert not replace(analysis, formula=f"{analysis.formula} - {term}").told("concurvity")


@pytest.mark.parametrize(
    "analysis",
    [
        Analysis("plain ~ s(t)", options={"smoothing": 1e-13}, data=DATA[:40]),
        Analysis(
            "few ~ s(x, m=1) * s(z, m=1)",
            {"family": "poisson"},
            {"method": "gcv", "start": 1e-6},
            DATA[:30],
        ),
        Analysis(
            "plain ~ s(t)",
            options={"method": "gcv", "alpha": 1.4, "smoothing": 1e-13},
            data=DATA[:40],
        ),
    ],
)
def test_near_interpolation(analysis):
    finding = "nearly interpolates"
    for code in analysis.code(finding, r"fit\(.*?\)"):
        assert not analysis.fitting(code.replace("...", "0.6")).told(finding)
    assert not analysis.fitting("fit(smoothing=0.01)").told(finding)


def test_signal_beyond_the_features():
    analysis, finding = Analysis("waves ~ s(x)", options={"rank": 10}), "signal beyond the features"
    (code,) = analysis.code(finding, r"fit\(rank=\{.*?\}\)")
    assert not analysis.fitting(code).told(finding)


@pytest.mark.parametrize(
    "terms, finding, pattern, template",
    [
        ("s(x, z)", "pure interaction", r"Write (.*) for the interaction", "{}"),
        ("s(x, z)", "pure interaction", r"or (tp.*) for one", "{}"),
        ("s(x):z", "vary about zero", r"Write (.*)\.", "{}"),
        ("s(x, by=g)", "each average zero", r"Write (.*)\.", "{}"),
        (
            "s(x) + g + s(x, period=1):g",
            "only in a product",
            r"write (s.*?) in the",
            "s(x) + g + {}:g",
        ),
        (
            "s(x) + g + s(x, period=1):g",
            "only in a product",
            r"both, write (.*) for",
            "{} + g + s(x):g",
        ),
    ],
)
def test_a_doubtful_formula(terms, finding, pattern, template):
    (code,) = Analysis(f"plain ~ {terms}").code(finding, pattern)
    assert not Analysis(f"plain ~ {template.format(code)}")._outcome[1]


@pytest.mark.parametrize("level, finding", [("A ", "case or spaces"), ("a.", "full stop")])
def test_doubtful_levels(level, finding):
    analysis = Analysis("plain ~ g", data=DATA.assign(g=DATA.g.where(DATA.t > 5, level)))
    (code,) = analysis.code(finding, r"use (\.str.*)\.")
    joined = eval(f"g{code}", {"g": analysis.data.g})
    assert not replace(analysis, data=DATA.assign(g=joined)).told(finding)


def test_separated_data():
    data = DATA.assign(y=DATA.yes * (DATA.g != "a"))
    analysis = Analysis("y ~ g", {"family": "binomial"}, data=data)
    (term,) = analysis.code("separated", r"re\(g\)")
    assert not replace(analysis, formula=f"y ~ {term}").told("separated")


def test_random_effects_that_are_the_error():
    lone = Analysis("plain ~ s(x) + re(t)")
    (code,) = lone.code("one row for each level", r"fit\(scale=\.\.\.\)")
    assert not lone.fitting(code.replace("...", "0.05")).told("one row for each level")

    repeated = Analysis("level ~ re(who)", data=DATA[["level", "who"]])
    (code,) = repeated.code("constant within", r"\w+\(\)")
    data = eval(f"data.{code}", {"data": repeated.data})
    assert not replace(repeated, formula="level ~ 1", data=data)._outcome[1]


def test_a_search_that_was_cut_short():
    analysis = Analysis("waves ~ s(x) + s(z)", options={"maxiter": 1})
    (name,) = analysis.code("did not converge", r"[Rr]aise (\w+)")
    assert analysis.fitting(f"fit({name}=100)").result.converged
