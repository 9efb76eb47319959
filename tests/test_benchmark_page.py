"""The rewriting of the tables in docs/benchmarks.md. No benchmark runs here."""

import ast
from pathlib import Path

import pytest

from benchmarks.page import table_names, with_table
from benchmarks.sections import TABLES

TESTS = Path(__file__).parent
END = "<!-- end of table -->\n"
FIRST, SECOND = (f"<!-- table: {name} -->\nold\n{END}" for name in ("fit", "fit-large"))
PAGE = f"Before.\n{FIRST}Between.\n{SECOND}After.\n"
ROWS = [{"Model": "(1 | g)", "Time": "1 s"}, {"Model": "two\nlines \\1", "Peak": 0}]


def test_only_the_named_table_is_rewritten():
    table = r"""<!-- table: fit -->

| Model | Time | Peak |
|---|---|---|
| (1 \| g) | 1 s | |
| two lines \1 | | 0 |

*Measured here.*

"""
    page = with_table(PAGE, "fit", ROWS, "Measured here.")
    assert page == f"Before.\n{table}{END}Between.\n{SECOND}After.\n"
    assert with_table(page, "fit", ROWS, "Measured here.") == page


@pytest.mark.parametrize("page", [SECOND, PAGE + FIRST, PAGE.replace(END, "", 1), FIRST[:-9]])
def test_a_missing_or_repeated_marker_is_refused(page):
    with pytest.raises(ValueError, match="once"):
        with_table(page, "fit", ROWS, "")


def test_figures_are_not_replaced_by_none():
    with pytest.raises(ValueError, match="no rows"):
        with_table(PAGE, "fit", [], "")


def test_the_page_has_a_place_for_each_table():
    page = (TESTS.parent / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    assert table_names(page) == list(TABLES)
    assert page.count(END) == len(TABLES)


def test_each_table_has_a_function_that_measures_it():
    for table in TABLES.values():
        module, function = table.function.split(".")
        tree = ast.parse((TESTS / "benchmarks" / f"{module}.py").read_text(encoding="utf-8"))
        assert function in [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
