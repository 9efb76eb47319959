"""The declared format agrees with the kept files and with today's classes, which are apart."""

import dataclasses
import json
import zipfile
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

from ssanova._likelihoods.distributions.table import DISTRIBUTIONS
from ssanova._likelihoods.families.table import SAVED_FAMILIES
from ssanova._storage import archive
from ssanova._storage.codec import Decoder, Encoder
from ssanova._storage.record import FORMAT, Record
from ssanova._storage.records import RECORDS
from ssanova._storage.records.model import WITH_ROWS, WITHOUT_ROWS
from ssanova._storage.records.values import VALUES
from ssanova._storage.shapes import records_in

SAVED = Path(__file__).parent / "saved"
VERSIONS = range(1, FORMAT + 1)
EVERY_RECORD = (*RECORDS, WITH_ROWS, WITHOUT_ROWS)
BY_TAG = {record.tag: record for record in EVERY_RECORD}


def declared(version):
    """Return the names of each record's fields in a version of the format."""
    return {
        record.tag: {name for name, field in record.declared.items() if field.since <= version}
        for record in EVERY_RECORD
        if record.since <= version
    }


@cache
def kept_nodes(version):
    """Return the JSON objects in the kept files of a version, by their tag."""
    found = defaultdict(list)
    for file in SAVED.glob(f"format-{version}/*.ssanova"):
        document = json.loads(zipfile.Path(file, "model.json").read_text())
        assert document["version"] == version
        top = WITH_ROWS if "table" in document["model"] else WITHOUT_ROWS
        for node in records_in(document["model"] | {"type": top.tag}):
            if node["type"] not in ("array", "float", "same"):
                found[node["type"]].append(node)
    return dict(found)


@pytest.mark.parametrize("version", VERSIONS)
def test_the_format_is_the_one_that_was_kept(version):
    kept = json.loads((SAVED / f"format-{version}" / "records.json").read_text())
    assert declared(version) == {tag: set(names.split()) for tag, names in kept.items()}


@pytest.mark.parametrize("version", VERSIONS)
def test_kept_files_have_the_declared_fields_and_every_record(version):
    fields, nodes = declared(version), kept_nodes(version)
    for tag in nodes:
        assert all(node.keys() - {"type", "id"} == fields[tag] for node in nodes[tag]), tag
    assert fields.keys() - nodes.keys() <= {record.tag for record in VALUES}


def test_the_declarations_are_well_formed():
    assert len(BY_TAG) == len(EVERY_RECORD)
    for record in EVERY_RECORD:
        named = {*record.attributes, *record.exposed.split(), *record.as_long_as.split()}
        assert named <= record.declared.keys(), record.tag
        assert record.declared.keys().isdisjoint(["type", "id"]), record.tag
        assert record.since in VERSIONS, record.tag
        assert all(record.since < later <= FORMAT for later in [*record.added, *record.upgrade])


@cache
def examples():
    """Return an object of each class that the kept files hold."""
    found = {}

    def note(value):
        found[type(value)] = value

    records = [dataclasses.replace(record, check=note) for record in RECORDS]
    for file in SAVED.glob("format-*/*.ssanova"):
        model, arrays, version = archive.read(file, lambda model, shapes: None)
        Decoder(records, arrays, version, trusted=True).decode(list(model.values()))
    return found


@pytest.mark.parametrize(
    "tag", [record.tag for record in RECORDS if not (record in VALUES or record.with_subclasses)]
)
def test_a_record_writes_every_attribute(tag):
    cls, asked = BY_TAG[tag].cls, set()

    class Spy(cls):
        def __getattribute__(self, name):
            asked.add(name)
            return super().__getattribute__(name)

    spy = object.__new__(Spy)
    vars(spy).update(vars(examples()[cls]))
    assert BY_TAG[tag].fields_of(spy).keys() == declared(FORMAT)[tag]
    transient = {"leverage", "guess"}  # which only a search attaches
    assert asked | transient >= {field.name for field in dataclasses.fields(cls)}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_is_written_whole(name):
    distribution, record = (
        DISTRIBUTIONS[name]().with_labels(("a", "b", "c")),
        BY_TAG["distribution"],
    )
    assert {field.name for field in dataclasses.fields(distribution)} <= {*record.declared}
    assert record.object_of(record.fields_of(distribution)) == distribution


@pytest.mark.parametrize("name", SAVED_FAMILIES)
def test_a_family_is_written_whole_with_the_settings_of_the_kept_files(name):
    """A family's attributes are its settings, so changing those changes the format."""
    family, record = examples()[SAVED_FAMILIES[name]], BY_TAG["family"]
    fields = record.fields_of(family)
    kept = next(node for node in kept_nodes(FORMAT)["family"] if node["name"] == name)
    assert fields["settings"].keys() == dict(kept["settings"]["items"]).keys()
    assert repr(record.object_of(fields)) == repr(family)


@dataclasses.dataclass(frozen=True)
class Transform:
    """A class that a later release might use for the record "link"."""

    label: str
    power: float
    root: float | None = None


LINK = {"type": "link", "name": "power", "power": 0.5, "id": 0}
LATER = Record(
    "link", Transform, "name power", added={2: {"root": 1.0}}, attributes={"name": "label"}
)


def decoded(node, version, record=LATER):
    return Decoder([record], {}, version, trusted=False).decode(node)


def test_a_renamed_attribute_keeps_its_field():
    node = Encoder([LATER]).encode(Transform("power", 0.5, 7.0))
    assert node == LINK | {"root": 7.0}
    assert decoded(node, 2) == Transform("power", 0.5, 7.0)


def test_an_old_record_gets_the_declared_default_and_not_that_of_the_class():
    assert decoded(LINK, 1) == Transform("power", 0.5, 1.0)


def test_only_an_old_record_is_upgraded():
    record = dataclasses.replace(LATER, upgrade={2: lambda old: {"root": 1 / old["power"]}})
    assert decoded(LINK, 1, record).root == 2.0
    assert decoded(LINK | {"root": 7.0}, 2, record).root == 7.0


def test_a_record_is_checked_against_the_version_of_its_file():
    with pytest.raises(ValueError, match="unknown field 'root'"):
        decoded(LINK | {"root": 7.0}, 1)
    with pytest.raises(ValueError, match="missing field 'root'"):
        decoded(LINK, 2)
    with pytest.raises(ValueError, match="unknown type 'link'"):
        decoded(LINK, 1, Record("link", Transform, "name power", since=2))


def test_an_undeclared_field_is_not_written():
    record = dataclasses.replace(LATER, write=lambda link: {"shift": 0.0})
    with pytest.raises(ValueError, match="unknown field 'shift'"):
        Encoder([record]).encode(Transform("power", 0.5))
