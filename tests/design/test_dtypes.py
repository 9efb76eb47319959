"""Every way of holding numbers, levels and dates gives the same fit, or says what is wrong."""

import datetime
import io
from decimal import Decimal

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning
from ssanova._data.tables.zones import zone_name

START = pd.Timestamp("2021-03-01")


def as_numbers(frame, convert):
    return frame.assign(**{name: convert(frame[name]) for name in "xzyw"})


def test_mixed_dtypes_in_every_kind_of_model(model, data):
    types = {"x": "int8", "z": "float32", "y": "Int64", "w": object, "g": "string"}
    model.check(model.fit(data.astype(types)), data.astype({"x": "Float64", "g": "category"}))


@pytest.mark.parametrize("kind", ["tp"])
@pytest.mark.parametrize(
    "dtype",
    [
        *["Int64", "Float64", "float32", "float16", "int8", "uint8", ">f8", object, Decimal],
        *["int64[pyarrow]", "double[pyarrow]", pd.SparseDtype(float)],
    ],
    ids=str,
)
def test_numbers(any_model, data, dtype):
    typed = as_numbers(data, lambda x: x.map(Decimal) if dtype is Decimal else x.astype(dtype))
    any_model.check(any_model.fit(typed), typed)


def test_arithmetic_is_in_float64(data):
    formula = "y ~ I(x * z) + x:w + I(b + b)"
    small = data.astype({"x": "int8", "z": "int8", "w": "int8"}).assign(b=data.x > 50)
    expected = SSANOVA(formula, data.assign(b=1.0 * small.b)).fit().params
    assert_allclose(SSANOVA(formula, small).fit().params, expected)


def test_booleans_keep_their_logic(data):
    data["b"] = data.x > 50
    expected = SSANOVA("y ~ both", data.assign(both=~data.b & (data.z > 20))).fit().params
    assert_allclose(SSANOVA("y ~ I(~b & (z > 20))", data).fit().params, expected)


@pytest.mark.parametrize("kind", ["spline", "interaction", "re"])
@pytest.mark.parametrize(
    "dtype",
    [
        *[str, object, "string", "string[pyarrow]", pd.ArrowDtype(pa.string())],
        pd.CategoricalDtype(["yew", "oak", "ash", "elm", "fir"]),
    ],
    ids=str,
)
def test_levels(any_model, data, dtype):
    result = any_model.fit(data.astype({"g": dtype}))
    any_model.check(result)
    assert sorted(result.grid("g")["g"]) == ["ash", "elm", "oak"]


@pytest.mark.parametrize(
    "convert",
    [lambda frame: frame.to_dict("list"), pl.from_pandas, pa.Table.from_pandas],
    ids=["dict", "polars", "arrow"],
)
def test_other_tables(any_model, data, convert):
    any_model.check(any_model.fit(convert(data)), convert(data))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("trees.csv", "not str. Read the file"),
        (np.ones((3, 2)), "not ndarray. Name its columns"),
        (pl.LazyFrame({"x": [1]}), "collect"),
        ({"x": [1, 2], "y": [1]}, "same length"),
    ],
    ids=range(4),
)
def test_what_is_not_a_table(table, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA("y ~ s(x)", table)


TIMES = {
    "seconds": lambda days: (START + days).astype("datetime64[s]"),
    "nanoseconds": lambda days: (START + days).astype("datetime64[ns]"),
    "year 1500": lambda days: np.datetime64("1500-01-01") + days.to_numpy("timedelta64[s]"),
    "zoned": lambda days: START.tz_localize("Europe/Paris") + days,
    "offset": lambda days: START.tz_localize(dateutil.tz.tzoffset(None, 3600)) + days,
    "date objects": lambda days: (START + days).dt.date,
    "periods": lambda days: (START + days).dt.to_period("D"),
    "period objects": lambda days: (START + days).dt.to_period("D").astype(object),
    "arrow": lambda days: (START + days).astype("timestamp[us][pyarrow]"),
    "arrow dates": lambda days: (START + days).dt.date.astype("date32[pyarrow]"),
    "durations": lambda days: days,
    "arrow durations": lambda days: days.astype("duration[us][pyarrow]"),
}


@pytest.mark.parametrize("kind", ["spline"])
@pytest.mark.parametrize("form", TIMES)
def test_dates_and_durations_count_days(any_model, data, form):
    timed = data.assign(x=TIMES[form](pd.to_timedelta(data.x, "D")))
    result = any_model.fit(timed)
    any_model.check(result, timed)
    assert_allclose(
        result.predict(result.grid("x")), any_model.clean.predict(any_model.clean.grid("x"))
    )


def test_zones_have_names_that_pandas_reads():
    zones = [dateutil.tz.gettz("Asia/Tokyo"), dateutil.tz.tzoffset(None, 3600), dateutil.tz.UTC]
    assert list(map(zone_name, zones)) == ["Asia/Tokyo", "UTC+01:00", "UTC"]


@pytest.mark.parametrize("terms", ["s(t)", "tp(t, z)", "t", "s(t.dt.hour)", "re(t)"])
def test_prediction_in_another_zone_and_resolution(data, engine, terms):
    data["t"] = START.tz_localize("Europe/Paris") + pd.to_timedelta(data.x // 5, "h")
    result = SSANOVA(f"y ~ {terms}", data).fit(engine=engine)
    elsewhere = data.assign(t=data.t.dt.tz_convert("Asia/Tokyo").dt.as_unit("s"))
    assert_allclose(result.predict(elsewhere), result.fittedvalues)


@pytest.mark.parametrize("terms", ["s(t)", "s(t.dt.day)"])
@pytest.mark.parametrize(
    ("value", "message"),
    [(START, "time zone in only one"), (3.0, "held dates"), ("2021-03-01", "dates left as text")],
)
def test_prediction_needs_dates_like_the_fits(data, terms, value, message):
    data["t"] = START.tz_localize("UTC") + pd.to_timedelta(data.x, "D")
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {terms}", data).fit().predict({"t": [value]})


@pytest.mark.parametrize(
    ("terms", "values", "message"),
    [
        ("s(x)", [START, START.tz_localize("UTC")], "mixes dates that have a time zone"),
        ("s(x)", [1j, 2j], "complex"),
        ("s(x)", [[1], [2]], "lists"),
        ("s(x)", [Decimal(1), Decimal("1e400")], "infinite"),
        ("offset(x)", [START, START + datetime.timedelta(1)], r"offset\(\) takes numbers"),
        ("sphere(z, x)", [START, START + datetime.timedelta(1)], r"sphere\(\) takes numbers"),
        ("tp(x, z)", ["a", "b"], r"tp\(\) takes numbers, but x is a factor"),
    ],
)
def test_values_that_a_term_cannot_take(data, terms, values, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {terms}", data.assign(x=pd.Series(values * 24)))


def dated(pattern):
    return lambda x: (START + datetime.timedelta(x)).strftime(pattern)


TEXTS = {
    "numbers": [
        *["{:.0f},5".format, "{:.0f}%".format, "1 2{:02.0f}".format, "1\xa02{:02.0f}".format],
        *["${:.2f}".format, "EUR {:.2f}".format, "{:.1f} kg".format, "−{:.1f}".format],
        lambda x: x if x > 9 else "n/a.",
    ],
    "dates": [
        *map(dated, ["%d/%m/%Y", "%Y-%m-%d", "%d.%m.%y %H:%M", "%d-%b-%Y", "%A, %B %d, %Y"]),
        *[dated("%d. Mär %Y"), "{:.0f} days 07:00:00".format],
    ],
}


@pytest.mark.parametrize(
    ("what", "spell"),
    [pytest.param(what, spell, id=spell(5.0)) for what in TEXTS for spell in TEXTS[what]],
)
def test_numbers_and_dates_left_as_text(data, what, spell):
    data["x"] = data.x.map(spell)
    for formula in ["y ~ s(x)", "y ~ tp(x, z)", "y ~ x", "y ~ s(np.log(x))", "x ~ s(z)"]:
        with pytest.raises(SSANOVAError, match=f"holds {what} left as text, such as .* pd.to_"):
            SSANOVA(formula, data)


def test_a_stray_word_is_shown(data):
    with pytest.raises(SSANOVAError, match=r"along with 'n/a\.'"):
        SSANOVA("y ~ s(x)", data.assign(x=data.x.astype(object).mask(data.index == 3, "n/a.")))


@pytest.mark.parametrize("kind", ["interaction"])
def test_text_like_numbers_can_be_declared_a_factor(any_model, data):
    data["g"] = data.g.map({"ash": "1,5", "elm": "2,5", "oak": "3,5"})
    any_model.check(any_model.fit(data.astype({"g": "category"})), data)
    declared = SSANOVA("y ~ s(x) * s(C(g))", data, weights="w").fit()
    assert_allclose(declared.fittedvalues, any_model.clean.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("pattern", ["marker{}", "decile {}", "S0{}", "{}0-{}9", "{}st year"])
def test_labels_with_digits_are_levels(data, pattern):
    data["g"] = [pattern.format(w, w) for w in data.w.astype(int)]
    assert len(SSANOVA("y ~ s(g)", data).fit().grid("g")) == 3


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["Oak", "oak", "Oak "], "'Oak', 'Oak ', 'oak'"),
        (["\xe9", "e\u0301", "a"], "differ only"),
        (["oak", "elm", " "], "blank level"),
    ],
)
@pytest.mark.parametrize("terms", ["g", "s(g)", "re(g)", "s(x) * g"])
def test_doubtful_levels(data, terms, levels, message):
    with pytest.warns(SSANOVAWarning, match=message):
        SSANOVA(f"y ~ {terms}", data.assign(g=levels * 16))


def test_unrecognised_text_is_not_silently_a_level_for_each_row(data):
    with pytest.warns(SSANOVAWarning, match="factor with 48 levels in 48 rows"):
        SSANOVA("y ~ s(x)", data.assign(x=[f"about {i} or so" for i in range(48)]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sep": ";"}, "looks unsplit: pass the right sep="),
        ({"sep": "\t"}, "looks unsplit"),
        ({"decimal": ",", "float_format": "%.1f"}, "numbers left as text.*decimal="),
        ({"header": ["x ", "z", "y", "w", "g"]}, "Did you mean 'x '"),
    ],
)
def test_files_that_read_csv_misreads(data, options, message):
    frame = pd.read_csv(io.StringIO(data.to_csv(index=False, **options)))
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA("y ~ s(x) + g", frame)
