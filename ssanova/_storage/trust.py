"""What a file may hold unless it is trusted: harmless expressions, and plain data for them to use.

`_formula/vetting.py` judges an attribute by its name alone. That is sound only on numbers, text,
arrays and containers of those, so an expression must never meet any other object from the file.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from ssanova._data.variables.variable import Variable
from ssanova._formula.names import to_text
from ssanova._formula.parser import parse
from ssanova._formula.terms import Formula
from ssanova._formula.vetting import INTERFACE_KEY, objection
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._storage.record import Fields, Record
from ssanova._storage.shapes import records_in

# The beginnings of the names by which libraries ask an object for the address of its memory
_PROTOCOLS = ("__array", "__arrow", "__cuda_array", "__dlpack")


def _distrust(finding: str) -> SSANOVAError:
    return SSANOVAError(
        f"The saved model's {finding}, which is not known to be harmless. If you trust the file, "
        "pass trusted=True to ssanova.load."
    )


def _vet_sources(sources: Iterable[str]) -> None:
    for source in sources:
        if found := objection(source):
            raise _distrust(f"expression {to_text(source)[:200]} uses {found}")


def vet_variable(variable: Variable) -> None:
    _vet_sources([variable.source])


def vet_formula(saved: Formula) -> None:
    """Vet both the saved expressions of a formula and those of its text."""
    formulas = [saved]
    # Text that today's parser refuses can never be evaluated, and is no reason to refuse the file.
    with suppress(SSANOVAError):
        formulas.append(parse(saved.text))
    for formula in formulas:
        _vet_sources([*formula.sources, *(option.source for option in formula.options)])


def vet_keys(mapping: dict[Any, Any]) -> None:
    """Refuse a dict that could describe memory to numpy."""
    if isinstance(mapping.get(INTERFACE_KEY), str | bytes):
        raise _distrust(f"data include a dict with the key {INTERFACE_KEY!r}")


def _vet_labels(labels: Iterable[Any]) -> None:
    for label in labels:
        if isinstance(label, tuple):
            _vet_labels(label)
        elif isinstance(label, str) and label.startswith(_PROTOCOLS):
            raise _distrust(f"data have the label {label[:60]!r}")


def vet_axes(labelled: pd.Series | pd.DataFrame) -> None:
    """Refuse a label that could pose as a protocol, since pandas serves labels as attributes."""
    for axis in labelled.axes:
        for labels in axis.levels if isinstance(axis, pd.MultiIndex) else [axis]:
            if labels.dtype.kind not in "biufmM":
                _vet_labels(labels.tolist())


def seal(
    model: Fields, records: Iterable[Record], plain: Iterable[Record], arrays: Mapping[str, Array]
) -> None:
    """Allow only the ``plain`` records in the fields of a document that expressions can reach.

    Their arrays become read-only. A function can write to an argument, and the file could name the
    same array as indices that compiled code relies on.
    """
    exposed = {record.tag: record.exposed.split() for record in records}
    allowed = {"float", *(record.tag for record in plain)}
    for holder in records_in([*model.values()]):
        fields = [holder.get(name) for name in exposed.get(holder["type"], ())]
        for node in records_in(fields):
            if node["type"] == "array":
                arrays[node["file"]].flags.writeable = False
            elif node["type"] not in allowed:
                raise _distrust(f"data include a record of the type {str(node['type'])[:60]!r}")
