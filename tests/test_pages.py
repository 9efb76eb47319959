"""The code in the README, the manual and the vignettes prints what they show, and links work."""

import operator
import re
from decimal import Decimal
from functools import partial
from itertools import zip_longest
from pathlib import Path

import pytest

from markdown_code import run_page

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("vignettes/*.md"))]


NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def is_near(printed, shown):
    """Allow one unit in the last digit shown, or what the tolerance of a search can move."""
    unit = 10.0 ** Decimal(shown).as_tuple().exponent * (not shown.lstrip("-").isdigit())
    share = 0.05 if "e" in shown else 1e-4
    return float(printed) == pytest.approx(float(shown), rel=share, abs=1.001 * unit)


def stale_lines(fresh, page):
    """Return the pairs of lines whose words or numbers differ."""

    def agree(a, b):
        words, numbers = (
            (own.split() for own in map(partial(NUMBER.sub, " "), (a, b))),
            map(NUMBER.findall, (a, b)),
        )
        return operator.eq(*words) and all(map(is_near, *numbers))

    pairs = zip_longest(fresh.splitlines(), page.splitlines(), fillvalue="")
    return [(a, b) for a, b in pairs if a != b and not agree(a, b)]


def test_a_stale_number_or_word_is_found():
    assert not stale_lines("p  -0.00  2.1e-09 yes", "p   0.01  2.0e-09 yes")
    for stale in "n 401 edf 4.12", "n 400 edf 4.15", "n 400 df 4.12":
        assert stale_lines("n 400 edf 4.12", stale)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch):
    (tmp_path / "figures").mkdir()
    monkeypatch.chdir(tmp_path)
    fresh = run_page(page)
    assert stale_lines(fresh, page.read_text(encoding="utf-8")) == []
    prose = re.sub(r"```.*?```|`[^`]*`", "", fresh, flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []
