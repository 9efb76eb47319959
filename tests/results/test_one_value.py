"""Two properties of every report, over every family and kind of term.

A quantity is the same wherever it appears, and equivalent data give equal reports.
"""

import csv
import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import RESPONSES

import ssanova
from ssanova import AR1, SSANOVA

pytestmark = pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")

FAMILIES = [*RESPONSES, "cox", "hazard"]
# Each stands beside the factor `arm` and the slope in `dose`.
TERMS = [
    "s(x)",
    "s(x) * s(z)",
    "site + s(x, by=site)",
    "s(x) * site",
    "tp(x, z)",
    "s(x) + re(g)",
    "s(x) + s(z, period=1) + offset(shift)",
    "s(x) + re(g) + re(g):s(x)",
]
OPTIONS = [({}, {}), ({"sampling_weights": "w"}, {}), ({}, {"groups": "g"})]
# Every family meets three kinds of term and each kind of error, and every kind meets most families.
CASES = [
    (family, TERMS[(3 * i + j) % len(TERMS)], *OPTIONS[j], 3 * i + j)
    for i, family in enumerate(FAMILIES)
    for j in range(len(OPTIONS))
]
CASES += [
    ("gaussian", "s(x) + (1 + z | g)", {}, {}, 50),
    ("gaussian", "s(x)", {"errors": AR1("day")}, {}, 51),
    ("gaussian", "s(x)", {"variance": "~ z"}, {}, 52),
    ("gaussian", "s(x)", {"constraints": [ssanova.Monotone("x")]}, {}, 53),
    ("gaussian", "s(x) + re(g)", {}, {"engine": "exact"}, 54),
    ("cox", "s(x) + strata(site)", {}, {}, 55),
]
each_case = pytest.mark.parametrize(
    "family, terms, model, fit, seed",
    CASES,
    ids=[f"{c[0]}: {c[1]} {[*c[2], *c[3]]}" for c in CASES],
)


def simulate(family, seed, n=240):
    """Return data with a skewed input, whose average over the rows is far from its domain's."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.gamma(2, 1, n), "z": rng.random(n), "dose": rng.normal(5, 1, n)})
    data["arm"], data["site"] = rng.choice(list("abc"), n), rng.choice(list("pq"), n, p=[0.7, 0.3])
    data["g"], data["day"], data["w"] = rng.permutation(n) % 20, range(n), rng.lognormal(0, 0.5, n)
    data["shift"] = rng.normal(0, 0.1, n)
    eta = np.sin(data.x) + 0.4 * (data.arm == "b") + 0.2 * (data.dose - 5) + np.sin(6 * data.z) / 2
    eta = eta.to_numpy() + rng.normal(0, 0.3, 20)[data.g] - 0.4
    if family in RESPONSES:
        return data.assign(y=RESPONSES[family](rng, eta))
    due, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, n)
    return data.assign(y=np.minimum(due, end), event=due < end)


def fitted(family, terms, data, model, fit):
    response = "Surv(y, event)" if "event" in data else "y"
    return SSANOVA(f"{response} ~ arm + dose + {terms}", data, family=family, **model).fit(**fit)


def printed_rows(summary, name):
    """Return the numbers in the first row of this name, in each format of the summary."""
    cells = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(summary.as_csv()))]
    html = [
        re.findall(r"<t[dh][^>]*>\s*(.*?)\s*</t", row) for row in summary.as_html().split("<tr")
    ]
    text = [re.split(r"\s+", line.strip()) for line in summary.as_text().splitlines()]
    plain = re.sub(r"\\[a-z]+|[{}$\\]", "", summary.as_latex())
    latex = [[cell.strip() for cell in line.split("&")] for line in plain.splitlines()]
    return [
        next(row[1:] for row in rows if row[:1] == [name]) for rows in (cells, html, text, latex)
    ]


def assert_printed(cells, values):
    for cell, value in zip(cells, values, strict=True):
        if cell.startswith(("<", "&lt;")):
            assert value < float(re.sub("^(<|&lt;)", "", cell))
        else:
            last_digit = 10.0 ** Decimal(cell).as_tuple().exponent
            assert float(cell) == pytest.approx(value, rel=1e-3, abs=0.51 * last_digit)


@each_case
def test_a_quantity_is_the_same_wherever_it_appears(family, terms, model, fit, seed, tmp_path):
    data = simulate(family, seed)
    result = fitted(family, terms, data, model, fit)
    name, limits, tests = "arm[T.b]", result.conf_int(), result.anova()
    estimate, se, pvalue = result.params[name], result.bse[name], result.pvalues[name]

    contrast = result.contrasts("arm", which="linear").loc["b"]
    assert_allclose(contrast, [estimate, se, *limits.loc[name], pvalue], rtol=1e-3, atol=1e-8)
    difference = result.difference(data.assign(arm="b"), data.assign(arm="a"), which="linear")
    for each in (difference, difference.average()):
        assert_allclose(each.summary_frame().iloc[0, :2], [estimate, se], rtol=1e-4)
    slope = result.derivative(data, "dose", which="linear").average().summary_frame().iloc[0]
    assert_allclose(slope[:2], [result.params["dose"], result.bse["dose"]], rtol=1e-3)
    assert tests.statistic["dose"] == pytest.approx(result.tvalues["dose"] ** 2, rel=1e-6)
    assert tests.pvalue["dose"] == pytest.approx(result.pvalues["dose"], rel=1e-3)
    assert_allclose(tests.edf[result.edf.index], result.edf)
    if family != "cox":  # whose contrasts are ratios
        at = [data.assign(arm=arm) for arm in "ba"]
        random = [term for term in result.edf.index if term.startswith("re(")]
        marginal = result.difference(*at, exclude=random).average().summary_frame().iloc[0]
        assert_allclose(marginal[:2], result.contrasts("arm").iloc[0, :2], rtol=0.01)

    summary = result.summary()
    for row in printed_rows(summary, name):
        assert_printed(
            [*row[:3], *row[-3:]], [estimate, se, estimate / se, pvalue, *limits.loc[name]]
        )
    for row in printed_rows(summary, "arm"):
        assert_printed(row, tests.loc["arm"])

    x, y = max(
        (line.get_data() for line in result.plot("dose", rug=False).lines),
        key=lambda xy: len(xy[0]),
    )
    assert_allclose(y, result.effect("dose", {"dose": x}).predicted_mean, atol=1e-9)
    assert_allclose(np.diff(y) / np.diff(x), result.params["dose"], rtol=1e-6)

    for rows in (True, False)[: 1 + (result.engine == "lowrank")]:
        result.save(tmp_path / "model", rows=rows)
        loaded = ssanova.load(tmp_path / "model")
        assert_allclose(loaded.pvalues[[name, "dose"]], result.pvalues[[name, "dose"]], rtol=1e-3)
        assert_allclose(loaded.contrasts("arm"), result.contrasts("arm"), rtol=1e-3)
        assert_allclose(loaded.anova(), tests, rtol=0.01, atol=1e-3)
        assert_printed(printed_rows(loaded.summary(), name)[0][:2], [estimate, se])


def reports(result, at, arms=("b", "a")):
    """Return estimates, and then their errors, that no choice of units or reference can change."""
    contrast = result.contrasts("arm", reference=arms[1]).loc[arms[0]]
    terms = [term for term in result.edf.index if not term.startswith("re(")]
    effects = [result.effect(term, at).summary_frame() for term in terms]
    estimates = np.concatenate([[contrast.estimate], *(each["mean"] for each in effects)])
    return estimates, np.concatenate([[contrast.se], *(each.mean_se for each in effects)])


def assert_equal_reports(first, second, at, other_at=None):
    (a, a_se), (b, b_se) = reports(first, at), reports(second, at if other_at is None else other_at)
    assert_allclose(
        a / a_se, b / a_se, atol=0.05 if first.engine == "exact" else 0.1
    )  # as promised
    assert_allclose(a_se, b_se, rtol=0.03)
    assert_allclose(first.edf, second.edf, rtol=0.03, atol=0.1)
    deviates = [np.sqrt(-2 * np.log(result.anova().pvalue + 1e-300)) for result in (first, second)]
    assert_allclose(*deviates, rtol=0.03, atol=0.1)


@each_case
def test_reference_levels_units_and_order_change_no_report(family, terms, model, fit, seed):
    data = simulate(family, seed)
    other = data.assign(x=1e4 + 50 * data.x, dose=data.dose / 1e3 - 7, w=data.w * 300)
    other["z"] = 3 + 50 * data.z if "tp" in terms else data.z + 2 * ("|" not in terms)
    other["arm"] = pd.Categorical(data.arm, list("cba"))
    other["site"] = pd.Categorical(data.site, list("qp"))
    shuffled = other.sample(frac=1, random_state=0)
    first, second = (fitted(family, terms, rows, model, fit) for rows in (data, shuffled))
    assert_equal_reports(first, second, data[:8], other[:8])


def cells(seed, n=90):
    data = simulate("gaussian", seed, n)
    rng = np.random.default_rng(seed)
    data["size"] = np.where(data.x > 2, rng.integers(20, 40, n), rng.integers(1, 6, n))
    return rng, data


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("terms", [*TERMS[:6], "s(x) * arm"])
def test_totals_and_their_trials_give_equal_reports(terms, engine):
    rng, totals = cells(len(terms))
    totals["hits"] = rng.binomial(totals["size"], 1 / (1 + np.exp(-totals.y)))
    trials = totals.loc[totals.index.repeat(totals["size"])]
    trials = trials.assign(hit=trials.groupby(level=0).cumcount() < trials.hits)
    table = trials.groupby([*totals.columns, "hit"]).size().reset_index(name="n")
    first, *others = (
        SSANOVA(f"{y} ~ arm + dose + {terms}", data, family="binomial", weights=w).fit(
            engine=engine
        )
        for y, data, w in [
            ("hit", trials, None),
            ("hits + I(size - hits)", totals, None),
            ("hit", table, "n"),
        ]
    )
    for other in others:
        assert_equal_reports(first, other, totals[:8])
        assert_allclose(other.grid("x", n=3).dose, first.grid("x", n=3).dose)
        averages = (
            each.derivative(None, "dose").average().summary_frame() for each in (first, other)
        )
        assert_allclose(*averages, rtol=0.02, atol=1e-3)


def test_totals_and_trials_give_one_effect_of_a_long_spline():
    rng = np.random.default_rng(0)
    totals = pd.DataFrame({"x": np.sort(rng.random(1_600)), "size": np.repeat([1, 6], 800)})
    totals["hits"] = rng.binomial(totals["size"], 0.5 + 0.4 * np.sin(6 * totals.x))
    result = SSANOVA("hits + I(size - hits) ~ s(x)", totals, family="binomial").fit(engine="exact")
    effect = result.effect("s(x)").predicted_mean
    assert np.average(effect, weights=totals["size"]) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("family", ["ordinal", "hazard"])
def test_case_weights_and_their_cases_give_equal_reports(family):
    data = simulate(family, 0, 120)
    data["n"] = np.where(data.x > 2, 4, 1)
    first = fitted(family, "s(x) * site", data, {"weights": "n"}, {})
    second = fitted(family, "s(x) * site", data.loc[data.index.repeat(data.n)], {}, {})
    assert_allclose(*(reports(result, data[:8])[0] for result in (first, second)), atol=0.03)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
@pytest.mark.parametrize("terms", TERMS[:6])
def test_a_rate_with_its_exposure_and_a_count_with_an_offset_give_equal_reports(terms, family):
    rng, data = cells(len(terms), 200)
    data["time"] = data["size"] / 7
    data["k"] = rng.poisson(data.time * np.exp(data.y))
    rate = SSANOVA(f"I(k / time) ~ arm + {terms}", data, family=family, weights="time")
    count = SSANOVA(f"k ~ arm + {terms} + offset(np.log(time))", data, family=family)
    rate, count = rate.fit(engine="exact"), count.fit(engine="exact")
    assert_allclose(
        rate.contrasts("arm", which="linear"), count.contrasts("arm", which="linear"), atol=0.01
    )
    for term in rate.edf.index:
        a, b = (each.effect(term, data[:8]).summary_frame() for each in (rate, count))
        assert_allclose(a["mean"] / a.mean_se, b["mean"] / a.mean_se, atol=0.02)
    assert_allclose(rate.resid_pearson, count.resid_pearson, atol=0.05)
    if family == "poisson":
        assert (rate.llf, rate.aic) == pytest.approx((count.llf, count.aic), abs=0.05)
