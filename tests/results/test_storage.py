import datetime
import io
import json
import os
import pickle
import subprocess
import sys
import uuid
import zipfile
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import ssanova
from ssanova import SSANOVA, Bounds, LinearConstraint, Monotone, SSANOVAError
from ssanova._likelihoods.families.negative_binomial import NegativeBinomial
from ssanova._likelihoods.families.table import FAMILIES, SAVED_FAMILIES
from ssanova._storage.record import FORMAT

from marks import misspecified

SAVED = Path(__file__).parent / "saved"
OLD_FILES = sorted(SAVED.glob("format-*/*.ssanova"))


def simulate(n=50):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["x", "z", "w"])
    data["g"] = np.resize(["ash", "elm", "oak"], n)
    data["t"] = pd.Timestamp("2021-03-01", tz="Asia/Tokyo") + pd.to_timedelta(90 * data.x, "D")
    data["y"] = np.sin(5 * data.x) + data.z**2 + (data.g == "elm") + rng.normal(0, 0.2, n)
    data["sick"] = np.where(data.y + rng.normal(size=n) > 1, "yes", "no")
    return data.set_axis([f"r{i % 40}" for i in range(n)])


DATA = simulate()
MODELS = {
    "interaction": lambda: SSANOVA("y ~ s(t) * g + s(z)", DATA, weights="w"),
    "surface": lambda: SSANOVA("y ~ tp(x, z) + re(g)", DATA.assign(y=DATA.y.mask(DATA.w < 0.1))),
    "sphere": lambda: SSANOVA("y ~ sphere(x, z) + scale(w)", DATA),
    "binomial": lambda: SSANOVA("sick ~ s(x) + offset(z)", DATA, family="binomial"),
    "operator": lambda: SSANOVA("~ s(x)", DATA, operator=np.tri(50), response=DATA.y.cumsum()),
    "constrained": lambda: SSANOVA(
        "y ~ s(x) + z",
        DATA,
        constraints=[Monotone("x", False), LinearConstraint(DATA[:2], [[1, 1]], upper=0.5)],
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.ssanova"


@pytest.fixture(scope="module")
def simple():
    return SSANOVA("y ~ s(np.sqrt(x), m=2) + g", DATA).fit()


def reloaded(result, path, rows=True, **arguments):
    result.save(path, rows=rows)
    return ssanova.load(path, **arguments)


def assert_same_fit(loaded, result):
    new = DATA[:8].assign(x=np.linspace(-0.2, 1.2, 8))
    assert_frame_equal(
        *(r.get_prediction(new).summary_frame() for r in (loaded, result)), rtol=1e-9
    )
    assert_frame_equal(loaded.anova(), result.anova())
    assert_frame_equal(loaded.history, result.history)
    assert_frame_equal(loaded.grid(), result.grid())
    assert str(loaded.summary()) == str(result.summary())


def rewrite(path, change):
    """Change the members of a saved file, a dict of bytes, in place."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def edit(path, old, new):
    def change(members):
        assert old.encode() in members["model.json"]
        members["model.json"] = members["model.json"].replace(old.encode(), new.encode(), 1)

    rewrite(path, change)


# Saving and loading


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_does_what_the_original_does(path, name, engine):
    result = MODELS[name]().fit(engine=engine)
    loaded = reloaded(reloaded(result, path), path)
    assert_same_fit(loaded, result)
    for attribute in ("fittedvalues", "resid", "hat_diag"):
        assert_series_equal(getattr(loaded, attribute), getattr(result, attribute), rtol=1e-9)
    y = (result.fittedvalues + result.resid).round(6).to_numpy()[::-1]
    assert_series_equal(loaded.refit(y).fittedvalues, result.refit(y).fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_without_its_rows(path, name):
    result = MODELS[name]().fit(engine="lowrank")
    loaded = reloaded(reloaded(result, path, rows=False), path)
    assert_same_fit(loaded, result)
    for needs_rows in (lambda: loaded.resid, loaded.predict, lambda: loaded.refit(DATA.y)):
        with pytest.raises(SSANOVAError, match="saved without them"):
            needs_rows()


@pytest.mark.parametrize("rows", [True, False])
def test_a_loaded_model_plots(path, rows):
    result = MODELS["interaction"]().fit(engine="lowrank")
    loaded = reloaded(result, path, rows)
    curves = [
        r.plot_curves("t", by="g").lines[0].get_ydata() for r in (loaded, result) if plt.figure()
    ]
    assert_allclose(*curves)
    assert np.size(loaded.plot()) == np.size(result.plot())
    plt.close("all")


def test_a_file_without_rows_holds_none(path):
    data = simulate(5000)
    model = SSANOVA("y ~ s(x) + s(z) + g", data, weights="w", context={"data": data, "x": data.x})
    model.fit(engine="lowrank").save(path, rows=False)
    with zipfile.ZipFile(path) as archive:
        text = archive.read("model.json").decode()
        arrays = [np.load(archive.open(name)) for name in archive.namelist()[1:]]
    assert '"r39"' not in text
    assert all(5000 not in array.shape for array in arrays)
    assert not any(np.isin(array, data[["x", "z", "w", "y"]]).any() for array in arrays)


def test_an_exact_model_needs_its_rows(path, simple):
    with pytest.raises(SSANOVAError, match="engine='lowrank'"):
        simple.save(path, rows=False)
    assert not path.exists()


def test_a_dask_fit_is_saved_without_rows(path):
    dd = pytest.importorskip("dask.dataframe")
    result = SSANOVA("y ~ s(x) + g", dd.from_pandas(DATA.reset_index(), npartitions=2)).fit()
    loaded = reloaded(result, path)
    assert_same_fit(loaded, result)
    with pytest.raises(SSANOVAError, match="saved without them"):
        loaded.predict()


def test_a_new_process_predicts_the_same(tmp_path):
    results = [MODELS["surface"]().fit(engine=engine) for engine in ("exact", "lowrank")]
    for result in results:
        result.save(tmp_path / result.engine, rows=result.engine == "exact")
    new = {"x": [0.3, 1.5], "z": [0.6, 0.1], "g": ["oak", "yew"]}
    script = f"""
import ssanova
models = [ssanova.load(name) for name in ("exact", "lowrank")]
print([model.get_prediction({new}).summary_frame().to_numpy().tolist() for model in models])
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    expected = [result.get_prediction(new).summary_frame() for result in results]
    assert_allclose(json.loads(printed), expected, rtol=1e-10)


@dataclass(frozen=True)
class Clumped(NegativeBinomial):
    """A new family, whose ``alpha`` has the name of the negative binomial's."""

    alpha: float = 0.1
    name = "clumped"


def test_a_new_family_keeps_its_alpha(path, monkeypatch):
    monkeypatch.setitem(FAMILIES, "clumped", Clumped)
    data = DATA.assign(k=np.random.default_rng(0).negative_binomial(0.5, 0.05, len(DATA)))
    result = SSANOVA("k ~ x", data, family="clumped").fit()
    with pytest.raises(SSANOVAError, match="not a listed family"):
        result.save(path)
    monkeypatch.setitem(SAVED_FAMILIES, "clumped", Clumped)
    loaded = reloaded(result, path)
    assert loaded.family.alpha == result.family.alpha > 1
    assert_same_fit(loaded, result)


INDEXES = [
    pd.RangeIndex(100, 0, -2, name="n"),
    pd.date_range("2021", periods=50, freq="W", tz="America/Lima", name="week"),
    pd.period_range("2021", periods=50, freq="M"),
    pd.timedelta_range(0, periods=50),
    pd.interval_range(0, 50),
    pd.CategoricalIndex(list("ab") * 25, list("cba"), ordered=True),
    pd.MultiIndex.from_product([["a", None], pd.date_range("2021", periods=25)], names=["u", 2]),
    pd.Index([2**60 + 1, None] * 25, dtype="Int64"),
    pd.Index(["a", None] * 25, dtype="string"),
    pd.Index(["é\ud800", None] * 25, dtype=object),
    pd.Index([(1, "a"), 2.5, Decimal(3), datetime.date(2021, 1, 1), uuid.UUID(int=1)] * 10),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_the_index_comes_back(path, index):
    loaded = reloaded(SSANOVA("y ~ x", DATA.set_axis(index)).fit(), path)
    assert_series_equal(loaded.resid * 0, pd.Series(0.0, index))
    assert_index_equal(loaded.predict().index, index)


@pytest.mark.parametrize(
    "column",
    [
        *[DATA.x.astype(dtype) for dtype in ("float32", "Float64", "double[pyarrow]", object)],
        *[DATA.g.astype(dtype) for dtype in ("string", "category", object)],
        *[DATA.x.map(Decimal), pd.cut(DATA.x, 4), DATA.t.dt.date, DATA.t - DATA.t.min()],
        DATA.t.astype(object),
    ],
    ids=lambda column: f"{column.name} {column.dtype}",
)
def test_columns_come_back(path, column):
    result = SSANOVA("y ~ s(v)", DATA.assign(v=column)).fit()
    loaded = reloaded(result, path)
    assert_frame_equal(loaded.grid("v"), result.grid("v"))
    assert_series_equal(loaded.predict(DATA.assign(v=column)), result.predict())


# The caller's own code


def test_constants_are_stored_and_functions_come_back(path):
    context = {"log": np.sqrt, "k": np.float32(2), "sites": DATA[["x", "z"]][:20], "unused": os}
    result = SSANOVA("y ~ tp(x, z, knots=sites) + log(w + k)", DATA, context=context).fit()
    with pytest.raises(SSANOVAError, match=r"context=\{'log': ...\}"):
        reloaded(result, path)
    with pytest.raises(SSANOVAError, match="no longer gives the values"):
        ssanova.load(path, context={"log": np.log})
    loaded = ssanova.load(path, context={"log": np.sqrt, "k": 100})
    assert_series_equal(loaded.predict(DATA), result.predict(DATA))


def test_a_function_that_only_the_fit_needed_is_not_asked_for(path):
    context = {"root": np.cbrt, "ends": lambda: (0, 1)}
    result = SSANOVA("root(y) ~ s(x, domain=ends())", DATA, context=context).fit()
    assert_same_fit(reloaded(result, path), result)


def test_a_bound_that_is_a_function_is_needed_only_to_refit(path):
    def ceiling(frame):
        return 2.5 - frame["x"]

    result = SSANOVA("y ~ s(x)", DATA, constraints=[Bounds(-9), Bounds(upper=ceiling)]).fit()
    loaded = reloaded(result, path)
    assert_same_fit(loaded, result)
    with pytest.raises(SSANOVAError, match=r"constraints\[1\].upper"):
        loaded.refit(DATA.y + 1)
    whole = ssanova.load(path, context={"constraints[1].upper": ceiling})
    assert_allclose(whole.refit(DATA.y + 1).predict(), result.refit(DATA.y + 1).predict())


def test_an_unlisted_expression_needs_trust(path):
    result = SSANOVA("y ~ s(x.apply(lambda v: v * v))", DATA).fit()
    with pytest.raises(SSANOVAError, match="trusted=True"):
        reloaded(result, path)
    assert_series_equal(ssanova.load(path, trusted=True).predict(DATA), result.predict(DATA))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"text": "y ~ s(np.sqrt(x)', '"text": "y ~ s({}'),
        ('"sources": ["np.sqrt(x)"', '"sources": ["{}"'),
        ('"source": "np.sqrt(x)"', '"source": "{}"'),
        ('"source": "2"', '"source": "{}"'),
        ('"source": "y"', '"source": "{}"'),
    ],
    ids=["text", "factor", "variable", "option", "response"],
)
def test_every_expression_in_a_file_is_vetted(path, simple, monkeypatch, old, new):
    monkeypatch.chdir(path.parent)
    simple.save(path)
    edit(path, old, new.format("x.to_csv('marker')"))
    with pytest.raises(SSANOVAError, match=r"\.to_csv, which is not known to be harmless"):
        ssanova.load(path).predict(DATA)
    assert not Path("marker").exists()


def test_a_builtin_cannot_be_reached_as_a_value(path, simple):
    simple.save(path)
    edit(path, '"source": "np.sqrt(x)"', '"source": "x.map(print)"')
    with pytest.raises(SSANOVAError, match="'print' is not defined"):
        ssanova.load(path).predict(DATA)


LOOK_UP = {"ash": 1.0, "elm": 4.0, "oak": 2.0, "_other": 0.0, "__missing__": 0.0, "typestr": 0.0}


@pytest.mark.parametrize(
    ("term", "constant"),
    [
        ("g.map(c)", LOOK_UP),
        ("g.map(c)", pd.Series(LOOK_UP)),
        ("g.map(c['dose'])", pd.DataFrame({"dose": LOOK_UP, "__index_level_0__": 1})),
        ("g.map(c['dose'])", {"dose": LOOK_UP}),
        ("g.isin(c)", ["elm"]),
        ("g.isin(c)", {"elm"}),
        ("g.isin(c)", pd.Index(["elm"])),
        ("C(g, levels=c)", np.array(["oak", "ash", "elm"])),
        ("np.interp(x, c[0], c[1])", np.array([[0, 0.5, 1], [0, 2, 3]])),
        ("I(t > c)", pd.Timestamp("2021-04-01", tz="UTC")),
        ("tp(x, z, knots=c)", DATA[["x", "z"]][:20].to_numpy()),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_ordinary_constants_need_no_trust(path, term, constant):
    result = SSANOVA(f"y ~ {term}", DATA, context={"c": constant}).fit()
    loaded = reloaded(result, path)
    assert_series_equal(loaded.predict(DATA), result.predict(DATA))
    assert_series_equal(loaded.refit(DATA.w).predict(), result.refit(DATA.w).predict())


def objects(item):
    return {"type": "objects", "items": [item], "shape": [1]}


def labelled(item, label):
    """Return the record of a Series with one item."""
    index = {"type": "index", "values": objects(label), "name": None, "frequency": None}
    return {"type": "series", "values": objects(item), "index": index, "name": None}


PRIVATE = np.array([2.0])
LAYOUT = {"shape": [1], "typestr": "<f8", "version": 3, "data": [PRIVATE.ctypes.data, True]}
INTERFACE = {"type": "mapping", "items": [*LAYOUT.items()]}
A_SPACE = {"type": "nominal", "count": 3, "id": 999}


@pytest.mark.parametrize(
    "constant",
    [
        labelled(INTERFACE, "__array_interface__"),
        labelled(1.0, "__array_interface__"),
        labelled(1.0, ["__array_interface__"]),
        labelled(1.0, "a") | {"index": ["__array_interface__"]},
        {"type": "list", "items": [labelled(1.0, "__array_struct__")]},
        objects(INTERFACE),
        A_SPACE,
        objects(A_SPACE),
        {"type": "same", "as": 0},
    ],
    ids=["both", "label", "tuple", "bare labels", "nested", "dict", "record", "inner", "cited"],
)
def test_a_constant_that_is_not_plain_data_needs_trust(path, constant):
    SSANOVA("y ~ I(x * np.asarray(c))", DATA, context={"c": 0.125}).fit().save(path)
    edit(path, '["c", 0.125]', json.dumps(["c", constant]))
    with pytest.raises(SSANOVAError, match="trusted=True"):
        ssanova.load(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"r7"', '"__array_interface__"'),
        ('"levels": ["ash"', f'"levels": [{json.dumps(A_SPACE)}'),
        ('"items": []', f'"items": [["center 0", {json.dumps(A_SPACE)}]]'),
    ],
    ids=["rows", "levels", "state"],
)
def test_whatever_else_an_expression_can_reach_must_be_plain(path, simple, old, new):
    simple.save(path)
    edit(path, old, new)
    with pytest.raises(SSANOVAError, match="trusted=True"):
        ssanova.load(path)


def test_an_expression_cannot_write_to_an_array_of_the_file(path):
    result = SSANOVA("y ~ I(x + np.add(c, 0, c))", DATA, context={"c": np.ones(1)}).fit()
    with pytest.raises(SSANOVAError, match="read-only"):
        reloaded(result, path).predict(DATA)
    assert_series_equal(ssanova.load(path, trusted=True).predict(DATA), result.predict(DATA))


def test_arrays_are_never_unpickled(path, simple):
    simple.save(path)
    np.save(pickled := io.BytesIO(), np.array([{}]), allow_pickle=True)
    rewrite(path, lambda members: members.update({"arrays/0.npy": pickled.getvalue()}))
    with pytest.raises(SSANOVAError, match="corrupt"):
        ssanova.load(path)


# Bad files


def test_a_truncated_file(path, simple):
    simple.save(path)
    content = path.read_bytes()
    for size in (0, 1, 30, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(SSANOVAError, match="truncated or corrupt"):
            ssanova.load(path)


def test_a_changed_byte_is_noticed_or_harmless(path, simple):
    simple.save(path)
    content, refused = path.read_bytes(), 0
    for position in np.random.default_rng(0).integers(len(content), size=100):
        changed = bytearray(content)
        changed[position] ^= 0x55
        path.write_bytes(changed)
        try:
            assert_allclose(ssanova.load(path).fittedvalues, simple.fittedvalues, rtol=1e-12)
        except SSANOVAError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f'"version": {FORMAT}', '"version": 99', "newer ssanova.*version 99.*Upgrade"),
        (f'"version": {FORMAT}', '"version": 0', "corrupt.*unknown format version"),
        ('"format": "ssanova"', '"format": "other"', "not a saved ssanova model"),
        ('"type": "spline"', '"type": "os.system"', "corrupt.*unknown type"),
        ('"lower"', '"lowest"', "corrupt.*unknown field 'lowest' in 'spline'"),
        (', "periodic": false', "", "corrupt.*missing field 'periodic' in 'spline'"),
        ('"facts": ', '"notes": 1, "facts": ', "corrupt.*unknown field 'notes'"),
        ("arrays/0.npy", "arrays/none.npy", "corrupt"),
        ("{", "[", "corrupt"),
    ],
)
def test_a_changed_document(path, simple, old, new, message):
    simple.save(path)
    edit(path, old, new)
    with pytest.raises(SSANOVAError, match=message):
        ssanova.load(path)


def test_a_foreign_file(path, simple):
    np.savez(arrays := io.BytesIO(), x=DATA.x)
    for content in (pickle.dumps(simple), b"x,y\n1,2\n", arrays.getvalue()):
        path.write_bytes(content)
        with pytest.raises(SSANOVAError, match="not a saved ssanova model"):
            ssanova.load(path)


def test_a_path_that_is_not_there(tmp_path, simple):
    for action in (ssanova.load, simple.save):
        with pytest.raises(FileNotFoundError, match=r"nowhere.+model"):
            action(tmp_path / "nowhere" / "model")


def test_a_failed_save_leaves_the_old_file(path, simple, monkeypatch):
    path.write_bytes(b"old")

    def fail(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="No space"):
        simple.save(path)
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


def test_an_object_that_no_file_can_hold(path):
    result = SSANOVA("y ~ x", DATA.set_axis([object() for _ in range(50)])).fit()
    with pytest.raises(SSANOVAError, match="convert it to text"):
        result.save(path)


@pytest.mark.skipif(os.name != "posix", reason="permissions and links are POSIX's")
def test_permissions_and_links_are_as_for_any_file(path, simple):
    (ordinary := path.with_name("ordinary")).write_bytes(b"")
    simple.save(path)
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    simple.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600


# The promise that old files open


@pytest.mark.parametrize("file", OLD_FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
@misspecified
@pytest.mark.filterwarnings("ignore:The data are separated")
def test_old_files(file):
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    new = pd.read_csv(file.parent / "new.csv", parse_dates=["t"])
    result = ssanova.load(file)
    if "pdf" in expected:
        assert_allclose(result.pdf(new), expected["pdf"], rtol=1e-7)
        return
    which = "elm" if file.stem == "classes" else "mean"
    frame = result.get_prediction(new, which=which).summary_frame()
    found = {"mean": frame["mean"], "se": frame["mean_se"], "edf": result.edf, "bse": result.bse}
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-7, atol=1e-10)
    if "hyperparams" in expected:
        assert_allclose(result.hyperparams, np.reshape(expected["hyperparams"], (-1, 3)), rtol=1e-4)
    assert result.params.to_dict() == pytest.approx(expected["params"])
    assert result.deviance == pytest.approx(expected["deviance"])
    assert "Intercept" in str(result.summary()) or file.stem == "cox"
    assert np.isfinite(result.predict(result.grid("x", n=3), which=which)).all()
    if "resid" in expected:
        assert_allclose(result.resid, expected["resid"], atol=1e-8)
    if "resid" in expected and file.stem not in ("cox", "hazard"):
        if file.stem in ("robust-exact", "quantile"):  # whose criteria have a second, lower minimum
            fitted = result._fitted
            search = replace(fitted.settings.search, start=fitted.estimate.posterior.theta)
            settings = replace(fitted.settings, search=search)
            result = ssanova.SSANOVAResults(replace(fitted, settings=settings))
        # Rounded, since another processor's last digits would leave a count of zero at -1e-14.
        again = result.refit((result.fittedvalues + np.array(expected["resid"])).round(7))
        assert_allclose(again.resid, expected["resid"], atol=0.05)
