"""Run the Python blocks of a Markdown page, in order and in one namespace.

``python tests/markdown_code.py PAGE...`` runs each page in its own folder, so that it redraws its
figures, and rewrites every ``text`` block that directly follows a Python block with its output.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path

BLOCK = re.compile(r"^```python\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)


def run_page(path):
    """Run the page in the current folder, and return its text with the outputs refreshed."""
    import matplotlib.pyplot as plt

    namespace = {"__name__": "__main__"}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], str(path), "exec"), namespace)
        lines = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().split("\n"))
        return f"```python\n{block[1]}```\n" + (f"\n```text\n{lines}\n```\n" if block[2] else "")

    try:
        return BLOCK.sub(run, path.read_text(encoding="utf-8"))
    finally:
        plt.close("all")


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        with contextlib.chdir(page.parent):
            page.write_text(run_page(page), encoding="utf-8")
