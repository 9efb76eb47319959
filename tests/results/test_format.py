"""The declared format agrees with the kept files and with today's classes, which are apart."""

import ast
import dataclasses
import json
import zipfile
from functools import cache
from pathlib import Path

import pytest

from ssanova._storage import archive, migrations, records
from ssanova._storage.codec import Decoder, Encoder
from ssanova._storage.converters import CLASSES, CONVERTERS, by_attribute
from ssanova._storage.values import VALUES

FOLDERS = sorted((Path(__file__).parent / "saved").glob("format-*"))
TOP = {"model-with-rows", "model-without-rows"}


def records_in(node):
    """Yield the tag and the field names of every record in a piece of JSON."""
    if isinstance(node, dict):
        if node["type"] not in ("array", "float", "same"):
            yield node["type"], frozenset(node) - {"type", "id"}
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from records_in(child)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_kept_files_have_the_declared_fields_and_every_record(folder):
    version, found = int(folder.name.removeprefix("format-")), set()
    for file in folder.glob("*.ssanova"):
        document = json.loads(zipfile.Path(file, "model.json").read_text())
        model = document["model"]
        assert document["version"] == version
        found.add(
            ("model-with-rows" if "table" in model else "model-without-rows", frozenset(model))
        )
        found.update(records_in(list(model.values())))
    declared = {(tag, frozenset(names)) for tag, names in records.declared(version).items()}
    assert found - declared == set()
    assert {tag for tag, _ in declared - found} <= {converter.tag for converter in VALUES}


def test_the_format_imports_nothing_from_the_package():
    tree = ast.parse(Path(records.__file__).read_text("utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert [ast.unparse(node) for node in imports if "ssanova" in ast.unparse(node)] == []


def test_the_tables_agree():
    declared = records.declared()
    assert (
        list(records.INTRODUCED) == [1, *migrations.MIGRATIONS] == [*range(1, records.FORMAT + 1)]
    )
    assert {converter.tag for converter in CONVERTERS} == declared.keys() - TOP
    for names in declared.values():
        assert len({*names, "type", "id"}) == len(names) + 2
    for version, steps in migrations.MIGRATIONS.items():
        earlier = records.declared(version - 1).keys()
        assert records.INTRODUCED[version].keys() & earlier <= steps.keys() <= earlier


@cache
def examples():
    """Return an object of each class that the kept files hold."""
    found = {}

    def noting(converter):
        def read(**fields):
            value = converter.read(**fields)
            found[type(value)] = value
            return value

        return dataclasses.replace(converter, read=read)

    for file in (file for folder in FOLDERS for file in folder.glob("*.ssanova")):
        model, arrays, version = archive.read(file)
        Decoder([*map(noting, CONVERTERS)], arrays, version).decode(list(model.values()))
    return found


@pytest.mark.parametrize("converter", CLASSES, ids=lambda converter: converter.tag)
def test_a_converter_writes_every_attribute_and_the_declared_fields(converter):
    asked = set()

    class Spy(converter.cls):
        def __getattribute__(self, name):
            asked.add(name)
            return super().__getattribute__(name)

    spy = object.__new__(Spy)
    vars(spy).update(vars(examples()[converter.cls]))
    assert converter.write(spy).keys() == set(records.declared()[converter.tag])
    transient = {"leverage"} if converter.tag == "rows" else set()  # only a search attaches it
    assert asked | transient >= {field.name for field in dataclasses.fields(converter.cls)}


@dataclasses.dataclass(frozen=True)
class Transform:
    """A class that a later release might use for the record "link"."""

    label: str
    power: float
    root: float | None = None


LINK = {"type": "link", "name": "power", "power": 0.5, "id": 0}


@pytest.fixture
def later(monkeypatch):
    """Give "link" a new field in version 2, and return the converters of `Transform`."""
    monkeypatch.setitem(records.INTRODUCED, 2, {"link": "root"})
    monkeypatch.setitem(migrations.MIGRATIONS, 2, {"link": lambda old: {"root": 1 / old["power"]}})
    return [by_attribute("link", Transform, name="label")]


def test_a_renamed_attribute_keeps_its_field(later):
    node = Encoder(later).encode(Transform("power", 0.5, 7.0))
    assert node == LINK | {"root": 7.0}
    assert Decoder(later, {}, 2).decode(node) == Transform("power", 0.5, 7.0)


def test_an_old_record_is_migrated(later):
    assert Decoder(later, {}, 1).decode(LINK) == Transform("power", 0.5, 2.0)


def test_a_record_is_checked_against_the_version_of_its_file(later):
    with pytest.raises(ValueError, match="unknown field 'root'"):
        Decoder(later, {}, 1).decode(LINK | {"root": 7.0})
    with pytest.raises(ValueError, match="missing field 'root'"):
        Decoder(later, {}, 2).decode(LINK)


def test_a_default_of_the_class_does_not_stand_in_for_a_migration(later):
    del migrations.MIGRATIONS[2]["link"]
    with pytest.raises(ValueError, match="missing field 'root'"):
        Decoder(later, {}, 1).decode(LINK)
