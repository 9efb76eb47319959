"""Run benchmarks, and rewrite their tables in docs/benchmarks.md. Use an otherwise idle machine.

    python tests/benchmarks/run.py [SECTION | TABLE ...] [--print] [--toy]

Each table is measured in a process of its own, and is written as soon as it is complete. One that
fails keeps its earlier figures.
"""

import argparse
import os
import sys
import time
import traceback
from pathlib import Path
from pkgutil import resolve_name

from page import markdown, with_table
from sections import SECTIONS, TABLES
from sizes import TOY

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs" / "benchmarks.md"


def measured_rows(function):
    rows = []
    for row in resolve_name(function)():
        print("   ", *(f"{heading}: {cell};" for heading, cell in row.items()), flush=True)
        rows.append(row)
    return rows


def run(name, rewrites):
    # These import ssanova, which must wait until the working tree is first on the path.
    from isolation import in_new_process
    from machine import caption

    table, start = TABLES[name], time.perf_counter()
    measured_on = caption(table.in_r, table.in_python)
    rows = in_new_process(measured_rows, table.function)
    print(f"\n{markdown(rows)}\n\n{measured_on} It took {time.perf_counter() - start:.0f} s.\n")
    if rewrites:
        PAGE.write_text(with_table(PAGE.read_text("utf-8"), name, rows, measured_on), "utf-8")


def main():
    listed = "\n".join(f"  {name}: {', '.join(tables)}" for name, tables in SECTIONS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"sections and their tables:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", default=list(SECTIONS))
    parser.add_argument("--print", action="store_true", help="leave the page as it is")
    parser.add_argument(
        "--toy", action="store_true", help="only see that they run; implies --print"
    )
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.names if name not in SECTIONS | TABLES]:
        parser.error(f"There is no section or table {', '.join(unknown)}. --help lists them.")
    os.environ[TOY] = "1" if options.toy else ""
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))
    sys.path.insert(0, str(ROOT))
    failed = []
    for name in [table for given in options.names for table in SECTIONS.get(given, [given])]:
        print(f"{name}:", flush=True)
        try:
            run(name, rewrites=not (options.print or options.toy))
        except Exception:
            traceback.print_exc()
            failed.append(name)
    return f"These tables failed, and keep their figures: {' '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
