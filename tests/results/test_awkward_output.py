"""Summaries, plots and the progress bar work with any text, in any style, and with no stderr."""

import csv
import html
import io
import pickle
import re
import shutil
import subprocess
import sys
import threading
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose
from tqdm import tqdm

from ssanova import SSANOVA
from ssanova._results.latex import escaped, with_definitions

LEVELS = ["a", "age ≥ 65", "δ", "US$ 5% or C$ 7%", "b\rc", "Łódź «ệ»", "東京 ж 🙂", "CO₂\t\x07"]
TUPLES = [("a", 1), ("a", 2), ("b", 1)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def simulate(levels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(120), "g": (levels * 120)[:120]})
    return data.assign(y=np.sin(6 * data.x) + data.index % len(levels) + rng.normal(0, 0.3, 120))


@pytest.fixture(scope="module")
def result():
    data = simulate(LEVELS).rename(columns={"x": "Δ$t$", "y": "µ≥"})
    return SSANOVA("`µ≥` ~ s(`Δ$t$`) + g", data).fit()


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("age ≥ 65", r"age \ensuremath{\geq} 65"),
        ("δ$", r"\ensuremath{\delta}\$"),
        ("Łódź e\u0301 5°", "Łódź é 5°"),
        ("þ", r"{\fontencoding{T1}\selectfont þ}"),
        ("ệ", r"\ssanovachar{ệ}{\^{\d{e}}}"),
        ("CO₂", r"CO\ssanovachar{₂}{\textsubscript{2}}"),
        ("東", r"\ssanovachar{東}{{[}U+6771]}"),
        ("\x07\ud800", "{[}U+0007]{[}U+D800]"),
        ("---", "-{}-{}-"),
    ],
)
def test_latex_for_text(text, latex):
    assert escaped(text) == latex


def test_each_piece_of_latex_defines_what_it_uses(result):
    summary = result.summary()
    for latex in (summary.as_latex(), summary.tables[1].as_latex_tabular()):
        assert latex.startswith(r"\providecommand{\ssanovachar}")
        assert not set(latex) & set("≥δΔ\r\t\x07")
    assert "ssanovachar" not in summary.tables[0].as_latex_tabular()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex and booktabs")
def test_latex_compiles_with_a_plain_preamble(result, tmp_path):
    codes = [*range(0x700), *range(0x1D00, 0x2C00), *range(0x3000, 0x3400), *range(0xFB00, 0x10000)]
    text = "".join(map(chr, [*codes, 0x4E2D, 0xD800, 0x1D6FF, 0x1F642]))
    lines = [escaped(text[i : i + 8]) for i in range(0, len(text), 8)]
    body = result.summary().as_latex() + with_definitions("\n\n".join(lines))
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{head}\n{body}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace", timeout=120)
    assert not run.returncode, [line for line in run.stdout.splitlines() if line.startswith("!")]


def test_csv_and_html_keep_every_name(result):
    summary = result.summary()
    rows = csv.reader(io.StringIO(summary.as_csv(), newline=""))
    names = {name for name in result.params.index if not name.startswith("s(")}
    names |= {*result.edf.index}
    assert names <= {row[0] for row in rows if row}
    cells = re.findall(">([^<]*)</th>", summary.as_html())
    assert names <= set(map(html.unescape, cells))
    assert "\r" not in summary.as_text()


def render(figure):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph [0-9]{1,2} ")  # a control character
        warnings.filterwarnings("ignore", "Glyph [0-9]{3}")
        figure.savefig(io.BytesIO(), dpi=30)


def test_names_stay_text_in_legends_and_titles(result):
    render(result.plot_curves("Δ$t$", by="g", levels=LEVELS[1:]).figure)
    render(result.plot_difference("Δ$t$", "g", LEVELS[3:5]).figure)


def test_names_stay_text_on_shared_axes(result):
    figure, axes = plt.subplots(2, sharex=True)
    result.plot("g", ax=axes[0])
    later = figure.add_subplot(3, 1, 3, sharex=axes[0])
    render(pickle.loads(pickle.dumps(figure)))
    for ax in (axes[1], later):
        labels = ax.get_xticklabels()
        assert LEVELS[3] in [label.get_text() for label in labels]
        assert not any(label.get_parse_math() for label in labels)


def test_a_legend_does_not_fix_the_range_of_shared_axes(result):
    _, (left, right) = plt.subplots(1, 2, sharey=True)
    result.plot_curves("Δ$t$", by="g", levels=["a"], ax=left)
    result.plot_curves("Δ$t$", at={"g": LEVELS[-1]}, ax=right)
    low, high = right.get_ylim()
    for y in (ax.lines[0].get_ydata() for ax in (left, right)):
        assert low < y.min() < y.max() < high


@pytest.mark.parametrize("term", ["re(g)", "g", "s(g)"])
def test_tuples_as_levels(term):
    data = simulate(TUPLES)
    result = SSANOVA(f"y ~ s(x) + {term}", data).fit()
    x = result.grid("x").x
    a, b = (result.predict({"x": x, "g": pd.Series([g] * len(x))}) for g in TUPLES[::2])
    for ax in (
        result.plot_curves("x", by="g", levels=TUPLES[::2], observations=True, n=100),
        result.plot_curves("x", by="g", levels=TUPLES[0], n=100),
        result.plot_curves("x", at={"g": TUPLES[0]}, n=100),
        result.plot_curves("x", at=data.iloc[0], n=100),
    ):
        assert_allclose(ax.lines[0].get_ydata(), a)
    ax = result.plot_difference("x", "g", tuple(TUPLES[::2]), n=100)
    assert_allclose(ax.lines[0].get_ydata(), a - b)
    assert ax.get_title() == "g: ('a', 1) − ('b', 1)"


@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson", "negativebinomial"])
def test_residuals_of_a_response_that_is_all_zero(family):
    axes = SSANOVA("y ~ s(x)", simulate(["a"]).assign(y=0), family=family).fit().plot_residuals()
    assert sum(bar.get_width() * bar.get_height() for bar in axes[2].patches) == pytest.approx(1)
    render(axes[0].figure)


@pytest.mark.parametrize("style", ["default", "dark_background"])
def test_every_mark_stands_out_from_the_background(style):
    result = SSANOVA("y ~ s(x) + g", simulate(list("abcdefg"))).fit()
    with plt.style.context(style):
        axes = [result.plot_curves("x", by="g"), *result.plot(), *result.plot_residuals()]
    for ax in axes:
        rugs = [own.get_color()[0] for own in ax.collections if own.get_gid() == "rug"]
        for colour in [*rugs, *(line.get_color() for line in ax.lines)]:
            assert np.abs(np.subtract(to_rgb(colour), to_rgb(ax.get_facecolor()))).max() > 0.25


class Broken(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


@pytest.mark.parametrize("progress", [True, None])
@pytest.mark.parametrize("state", ["missing", "closed", "broken"])
def test_progress_without_stderr(monkeypatch, state, progress):
    (closed := io.StringIO()).close()
    monkeypatch.setattr(
        sys, "stderr", {"missing": None, "closed": closed, "broken": Broken()}[state]
    )
    assert SSANOVA("y ~ s(x) + s(g)", simulate(list("abc"))).fit(progress=progress).converged
    # If tqdm had kept its lock, the bars of other threads would hang.
    other = threading.Thread(target=lambda: tqdm(file=io.StringIO()).close(), daemon=True)
    other.start()
    other.join(timeout=60)
    assert not other.is_alive()
