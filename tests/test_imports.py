"""`import ssanova` stays quick, imports form no circle, and the reference lists every name."""

import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import ssanova


def test_slow_libraries_wait_for_their_first_use():
    code = "import sys, ssanova; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    slow = {
        "dask",
        "formulaic",
        "matplotlib",
        "scipy.optimize",
        "scipy.stats",
        "sklearn",
        "statsmodels",
    }
    assert slow.isdisjoint(loaded.stdout.split())


def import_graph():
    """Map each module to those of the package that it imports, wherever the statement stands."""
    root = Path(ssanova.__file__).parent
    files = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in root.rglob("*.py")
    }
    graph = {}
    for module, file in files.items():
        package, imported = ".".join(file.parent.relative_to(root.parent).parts), set()
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                names = (f"{source}.{alias.name}" for alias in node.names)
                imported.update(name if name in files else source for name in names)
        graph[module] = imported & files.keys()
    return graph


def test_imports_form_no_circle():
    graph = import_graph()
    assert "ssanova._plots.terms" in graph["ssanova._results.results"]  # late imports count
    del graph["ssanova"]  # it gathers the public names
    TopologicalSorter(graph).prepare()  # raises CycleError, which lists the modules of a circle


def test_the_reference_has_every_public_name():
    docs = Path(__file__).parents[1] / "docs"
    listed = re.findall(r"`(?:ssanova\.)?(\w+)`", (docs / "reference.md").read_text("utf-8"))
    pages = "".join(page.read_text("utf-8") for page in docs.glob("api/*.rst"))
    for module in (ssanova, ssanova.datasets, ssanova.matrix, ssanova.sklearn):
        for name in module.__all__:
            assert name in listed
            is_module = inspect.ismodule(getattr(module, name))
            assert is_module or re.search(rf":: {module.__name__}\.{name}\b", pages)
