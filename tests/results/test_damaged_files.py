"""A file that `save` did not write is refused at `load`, cheaply; whatever it wrote opens."""

import importlib.util
import io
import json
import os
import tracemalloc
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssanova
from ssanova import SSANOVA, SSANOVAError, _limits
from ssanova._storage import field_types, shapes

HERE = Path(__file__).parent
KEPT = HERE / "saved" / "format-1"
LONG_RANGE = {"type": "range", "start": 0, "stop": 10**6, "step": 1}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.ssanova"


def npy(array):
    np.save(content := io.BytesIO(), array)
    return content.getvalue()


def members_of(name):
    with zipfile.ZipFile(KEPT / f"{name}.ssanova") as archive:
        return {member: archive.read(member) for member in archive.namelist()}


def pack(path, members, method=zipfile.ZIP_DEFLATED, level=None):
    with zipfile.ZipFile(path, "w", method, compresslevel=level) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def changed(name, tag, field, change):
    """Return a kept file's members, with a field changed in every record of this tag."""
    members = members_of(name)
    document = json.loads(members["model.json"])
    for record in [
        node for node in shapes.records_in(document["model"]) if node.get("type") == tag
    ]:
        if isinstance(node := record[field], dict) and node["type"] == "array":
            members[node["file"]] = npy(change(np.load(io.BytesIO(members[node["file"]]))))
        else:
            record[field] = change(node)
    return members | {"model.json": json.dumps(document)}


def assert_refused_cheaply(path, message):
    ssanova.load(KEPT / "factors-exact.ssanova")  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(SSANOVAError, match=message):
            ssanova.load(path)
        assert tracemalloc.get_traced_memory()[1] < 3e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["other.npy", "arrays/999.npy", "notes.txt"])
def test_an_extra_member(path, name):
    pack(path, members_of("splines-exact") | {name: npy(np.zeros(10**6))})
    assert_refused_cheaply(path, "no part of the model")


def test_a_repeated_member(path):
    pack(path, members := members_of("splines-exact"))
    with zipfile.ZipFile(path, "a") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.writestr("arrays/0.npy", members["arrays/0.npy"])
    assert_refused_cheaply(path, "no part of the model")


@pytest.mark.parametrize("name", ["model.json", "arrays/0.npy"])
def test_a_file_that_unpacks_past_the_limit(path, name):
    members = members_of("splines-exact")
    pack(path, members | {name: members[name] + b" " * 2 * _limits.SAVED_BYTES}, level=9)
    assert_refused_cheaply(path, r"unpacks to: [\d,]+, and the limit is [\d,]+")


def test_an_oversized_array_within_the_limit_is_not_unpacked(path):
    pack(path, changed("splines-exact", "exact-posterior", "c", lambda c: np.zeros(10**6)))
    assert_refused_cheaply(path, "length 1000000|has 1000000")


def test_a_header_that_promises_more_than_its_member_holds(path):
    members = members_of("splines-exact")
    pack(path, members | {"arrays/0.npy": npy(np.zeros(10**6))[:1000]})
    assert_refused_cheaply(path, "header")


def test_another_method_of_compression(path):
    pack(path, members_of("splines-exact"), zipfile.ZIP_BZIP2)
    assert_refused_cheaply(path, "deflate")


@pytest.mark.parametrize(
    ("name", "tag", "field", "change"),
    [
        ("splines-exact", "exact-posterior", "c", lambda c: c[1:]),
        ("splines-exact", "exact-posterior", "c", lambda c: c * np.nan),
        ("splines-exact", "exact-posterior", "theta", lambda theta: -1 - theta),
        ("splines-exact", "merged-rows", "S", lambda S: S[1:]),
        ("splines-exact", "rows", "y", lambda y: y.astype(str)),
        ("splines-exact", "rows", "weights", lambda w: w[:1]),
        ("splines-exact", "rows", "weights", lambda w: -w),
        ("splines-exact", "estimate", "scale", str),
        ("splines-exact", "estimate", "scale", lambda scale: 10**400),
        ("splines-exact", "design", "fixed", lambda parts: [LONG_RANGE]),
        ("splines-exact", "mapping", "items", lambda items: [LONG_RANGE]),
        ("splines-exact", "objects", "items", lambda items: LONG_RANGE),
        ("splines-exact", "variable", "columns", lambda columns: []),
        ("splines-lowrank", "cross-products", "ranks", lambda ranks: ranks.astype(float)),
        ("operator-exact", "sparse", "values", lambda values: values * np.nan),
        ("splines-exact", "estimate", "n", lambda n: n + 1),
        ("splines-exact", "spline", "m", lambda m: 10**9),
        ("splines-exact", "part", "pieces", lambda pieces: [[-1, True]]),
        ("splines-exact", "table", "index", lambda index: None),
        ("splines-exact", "link", "name", lambda name: "other"),
        ("splines-lowrank", "cross-products", "G", lambda G: G[1:, 1:]),
        ("splines-lowrank", "spline-basis", "loadings", lambda L: L[1:]),
        ("splines-lowrank", "features", "bases", lambda bases: [None] * len(bases)),
        ("splines-lowrank", "goodness", "llf", lambda llf: None),
        ("factors-exact", "ordinal", "count", lambda count: 10**5),
        ("thin-plate-exact", "thin-plate", "m", lambda m: 10**6),
        ("operator-exact", "sparse", "shape", lambda shape: [shape[0], 10**12]),
    ],
)
def test_parts_that_do_not_fit_together(path, name, tag, field, change):
    pack(path, changed(name, tag, field, change))
    assert_refused_cheaply(path, "corrupt")


@pytest.mark.parametrize(
    "change",
    [
        lambda variance: 0,
        lambda variance: variance | {"type": "list"},
        lambda variance: variance | {"items": variance["items"][1:]},
        lambda variance: variance | {"items": [*variance["items"], ["notes", 1]]},
    ],
    ids=["number", "list", "missing field", "unknown field"],
)
def test_a_variance_that_is_no_model(path, change):
    members = members_of("../format-2/variance-exact")
    document = json.loads(members["model.json"])
    document["model"]["variance"] = change(document["model"]["variance"])
    pack(path, members | {"model.json": json.dumps(document)})
    assert_refused_cheaply(path, "corrupt")


def test_a_family_is_not_built_from_settings_of_the_wrong_type(path):
    def with_range(settings):
        return settings | {"items": [*(dict(settings["items"]) | {"gaps": LONG_RANGE}).items()]}

    pack(path, changed("../format-2/ratings-exact", "family", "settings", with_range))
    assert_refused_cheaply(path, "'gaps' of Ordinal cannot be this range")


def test_an_index_longer_than_its_columns(path):
    SSANOVA("y ~ x", {"x": [1, 2, 4, 5], "y": [1, 3, 2, 7]}).fit().save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    text = members["model.json"].replace(b'"stop": 4', b'"stop": 1000000000')
    pack(path, members | {"model.json": text})
    assert_refused_cheaply(path, "length")


@pytest.mark.parametrize("expansion", [_limits.SAVED_EXPANSION, 2])
def test_what_save_writes_opens_however_well_it_compresses(path, monkeypatch, expansion):
    monkeypatch.setattr(_limits, "SAVED_EXPANSION", expansion)
    data = pd.DataFrame({"x": [1, 2, 4, 5], "y": [1, 3, 2, 7]})
    result = SSANOVA("y ~ I(x + k[0])", data, context={"k": np.zeros(5 * 10**6)}).fit()
    result.save(path)
    assert (path.stat().st_size < 10**6) == (expansion > 2)
    assert ssanova.load(path).params.equals(result.params)


def test_a_file_may_be_zipped_again(path):
    pack(path, {"arrays/": b""} | members_of("splines-lowrank"), level=9)
    assert ssanova.load(path).nobs == 36


@pytest.mark.skipif(os.name != "posix", reason="pipes and links are POSIX's")
@pytest.mark.parametrize("make", [os.mkdir, getattr(os, "mkfifo", None)])
def test_a_path_that_is_no_regular_file_is_left_alone(path, make):
    make(path)
    (link := path.with_name("link")).symlink_to(path)
    before, result = path.stat(), ssanova.load(KEPT / "splines-lowrank.ssanova")
    for action in (ssanova.load, result.save):
        for name in (path, link):
            with pytest.raises(SSANOVAError, match="regular file"):
                action(name)
    assert path.stat() == before
    assert sorted(path.parent.iterdir()) == [link, path]


def test_a_new_class_is_checked_by_its_annotations():
    @dataclass
    class Cone:
        angle: float
        marks: dict[str, tuple[int, ...]] | None

    field_types.check(Cone(1, {"a": (1, 2)}))
    for wrong in (Cone("1", None), Cone(1.0, {"a": (1.5,)}), Cone(1.0, ())):
        with pytest.raises(ValueError, match="of Cone"):
            field_types.check(wrong)


def test_random_damage_raises_only_ssanova_error(tmp_path):
    """Run fuzz_load.py as a script for more cases."""
    spec = importlib.util.spec_from_file_location("fuzz_load", HERE / "fuzz_load.py")
    spec.loader.exec_module(fuzz := importlib.util.module_from_spec(spec))
    found = dict(fuzz.run(range(300), tmp_path))
    assert {case: end for case, end in found.items() if end not in ("opened", "refused")} == {}
    assert list(found.values()).count("refused") > 100
