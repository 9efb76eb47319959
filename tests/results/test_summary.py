"""The summary says what the results do, and keeps the user's names as text in every format."""

import csv
import io
import pickle
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ssanova
from ssanova import SSANOVA

LEVELS = ["#1", "$x_1$ & 5%", "<b>", 'a,"b"\nc', "{\\x}--^~"]
FORMULA = (
    "y ~ s(x1, domain=(0, 1)) + s(x2, domain=(0, 1)) + s(`<i>_$`, domain=(0, 1)) + g + re(id)"
    " + s(x1, x2)"
)


@pytest.fixture(scope="module")
def data():
    frame = ssanova.datasets.simulate_interaction(120).rename(columns={"x3": "<i>_$"})
    frame.loc[:2, "x1"] = np.nan
    return frame.assign(g=LEVELS * 24, id=np.arange(120) % 7, w=np.arange(120) != 9)


@pytest.fixture(scope="module")
def result(data):
    return SSANOVA(FORMULA, data, weights="w").fit()


def csv_tables(summary):
    blocks = [list(csv.reader(io.StringIO(block))) for block in summary.as_csv().split("\n\n")]
    return {rows[0][0]: {row[0]: row[1:] for row in rows[1:]} for rows in blocks}


def test_numbers_are_those_of_the_results(result):
    tables = csv_tables(result.summary())
    expected = {
        "Effects": result.anova().T.to_numpy(),
        "Hyperparameters": result.hyperparams.T.to_numpy(),
        "Subspaces": [result.smoothing],
    }
    for title, columns in expected.items():
        shown = [
            [cell.lstrip("<") for cell in row[: len(columns)]] for row in tables[title].values()
        ]
        assert np.array(shown, dtype=float) == pytest.approx(np.transpose(columns), 1e-3, 5e-3)
    assert list(tables["Subspaces"]) == list(result.smoothing.index)
    assert f"{result.aic:.2f}" in str(result.summary())


def test_labels_keep_their_options_and_no_row_tests_a_piece_of_a_smooth(result):
    tables = csv_tables(result.summary())
    assert list(tables["Coefficients"]) == ["Intercept", *(f"g[T.{own}]" for own in LEVELS[1:])]
    assert {"s(x1, domain=(0, 1))", "s(x1, domain=(0, 1)):s(x2, domain=(0, 1))"} < {
        *tables["Effects"]
    }


def test_coefficients_of_a_parametric_model_are_those_of_statsmodels(data):
    frame = data.dropna().assign(h=lambda d: d["id"] % 3)
    shown = csv_tables(SSANOVA("y ~ C(h) * x1", frame).fit().summary(0.1))["Coefficients"]
    fit = smf.ols("y ~ C(h) * x1", frame).fit()
    expected = pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(0.1)], axis=1)
    found = np.array([*shown.values()], dtype=float)
    assert found == pytest.approx(expected.loc[list(shown)].to_numpy(), 1e-3, 5e-3)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("left", ["1", "0"])
def test_coefficients_hold_with_smooth_terms_averaged_over_the_rows(data, engine, left):
    frame = data.dropna().assign(h=lambda d: np.array([*"abc"])[d["id"] % 3], x=lambda d: d.x2**3)
    result = SSANOVA(f"y ~ {left} + s(x) * h + x1 + s(x):x1", frame).fit(engine=engine)
    shown = csv_tables(result.summary())["Coefficients"]
    a, b, sloped = (
        result.predict(frame.assign(h=h, x1=x1)).mean() for h, x1 in [("a", 0), ("b", 0), ("a", 1)]
    )
    expected = [a, b - a * (left == "1"), sloped - a]
    rows = [*shown.values()]
    assert [float(rows[i][0]) for i in (0, 1, 3)] == pytest.approx(expected, abs=1e-3)


def test_text_is_one_block_with_the_formula_and_the_dropped_rows(result):
    summary = result.summary()
    lines = summary.as_text().splitlines()
    rules = [i for i, line in enumerate(lines) if line.startswith("=")]
    assert str(summary) == repr(summary) == summary.as_text()
    assert {len(line) for line in lines[rules[0] : rules[-1]]} == {max(map(len, lines))}
    assert " ".join(line.strip() for line in lines[1 : rules[0]]) == FORMULA
    assert "Rows dropped for missing values: 3." in lines
    assert "Rows dropped for zero weight: 1." in lines


def test_html_keeps_names_as_text(result):
    summary = result.summary()
    page = ElementTree.fromstring(summary._repr_html_())
    assert not {"b", "i"} & {element.tag for element in page.iter()}
    assert page.find(".//code").text == FORMULA
    for table in (page, ElementTree.fromstring(summary.tables[1].as_html())):
        assert {f"g[T.{own}]" for own in LEVELS[1:]} <= {cell.text for cell in table.iter("th")}


def test_latex_keeps_names_as_text(result):
    latex = result.summary()._repr_latex_()
    assert r"g{[}T.\$x\_1\$ \& 5\%]" in latex
    assert r"g{[}T.\{\textbackslash{}x\}-{}-\textasciicircum{}\textasciitilde{}]" in latex
    bare = re.sub(r"\\[&%$#_{}]", "", latex)
    assert not set(bare) & set("%$#_^~<>|")
    assert bare.count("{") == bare.count("}")
    for aligns, body in re.findall(r"begin\{tabular\}\{(\w+)\}(.*?)\\bottomrule", bare, re.DOTALL):
        assert {row.count("&") for row in body.split(r"\\")[:-1]} == {len(aligns) - 1}


def test_extra_text_shows_in_every_format(result):
    summary = pickle.loads(pickle.dumps(result.summary()))
    summary.add_extra_txt(["A note."])
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "A note." in text


def test_a_family_has_z_values_and_names_its_success(data):
    frame = data.assign(y=np.where(data["y"] > 12, "yes", "no"))
    text = SSANOVA("y ~ s(x2)", frame, family="binomial").fit(rank=8).summary().as_text()
    for phrase in ("binomial (logit)", "P>|z|", "Deviance explained", "of 'yes'", "rank"):
        assert phrase in text


def test_tables_without_rows_are_left_out(data):
    assert "Subspaces" not in SSANOVA("y ~ x2", data).fit().summary().as_text()
    assert "Coefficients" not in SSANOVA("y ~ 0 + re(id)", data).fit().summary().as_text()


def test_a_search_that_stopped_short_is_flagged(data):
    with pytest.warns(ssanova.SSANOVAWarning, match="did not converge"):
        result = SSANOVA(FORMULA, data).fit(maxiter=0)
    assert "did not converge" in result.summary().as_text()


def test_constraints_are_listed(data):
    result = SSANOVA("y ~ s(x2)", data, constraints=[ssanova.Monotone("x2")]).fit()
    assert re.search("Constraints: .*x2", result.summary().as_text())


def test_the_edf_of_subspaces_are_said_to_ignore_constraints(result):
    data = ssanova.datasets.simulate_additive(60)
    bound = SSANOVA("y ~ s(x2)", data, constraints=[ssanova.Monotone("x2")]).fit()
    assert "those of subspaces do not" in str(bound.summary())
    assert "those of subspaces do not" not in str(result.summary())
