"""Write a set of saved models, what each must predict, and the format's fields to a folder.

    python tests/results/saved/write.py tests/results/saved/format-3

Run it once for each version of the format. Files from a release are never written again: they are
the proof that every later release still opens them.
"""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova import AR1, SSANOVA, Bounds, Density, Hurdle, Monotone, Quantile, ZeroInflated
from ssanova._engines.lowrank import truncation
from ssanova._fitting.steering import route
from ssanova._storage.records import RECORDS
from ssanova._storage.records.model import WITH_ROWS, WITHOUT_ROWS


def simulate(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 3)).round(3), columns=["x", "z", "w"])
    data["g"], data["b"] = np.resize(["ash", "elm", "oak"], n), np.resize(["no", "yes"], n)
    data["grade"] = pd.Categorical(np.resize([*"CCBAA"], n), [*"CBA"], ordered=True)
    data["t"] = pd.Timestamp("2021-03-01", tz="Europe/Paris") + pd.to_timedelta(
        rng.integers(0, 200, n), "h"
    )
    signal = np.sin(5 * data.x) * (1 + (data.g == "elm")) + np.cos(6 * data.z) + (data.g == "oak")
    signal += data.grade.cat.codes + np.sin(data.t.dt.hour * np.pi / 12)
    data["y"], data["k"] = signal + rng.normal(0, 0.1, n), rng.poisson(np.exp(signal / 2 + 1))
    data["who"], data["step"] = np.arange(n) // 4, np.arange(n)
    return data.set_axis(pd.Index([f"r{i}" for i in range(n)], name="row"))


def models(data):
    blur = scipy.sparse.csr_array(np.eye(len(data)) + np.eye(len(data), k=1) / 4)
    shape = [Monotone("x", at=[0.1, 0.5, 0.9]), Bounds(upper=1.3)]
    learned = "center(z) + poly(w, 2) + bs(x, df=4) + I(t.dt.hour / k0) + C(g, Sum)"
    return {
        "splines": SSANOVA("y ~ s(x) * s(g) + s(z, m=3) + s(t, period='1D')", data, weights="w"),
        "factors": SSANOVA("y ~ s(x, m=1) * b + s(grade) + re(g) + re(g):z", data),
        "thin-plate": SSANOVA("y ~ tp(x, z) + re(g, grade)", data),
        "sphere": SSANOVA("k ~ sphere(90 * x, 90 * z) + offset(w)", data, family="poisson"),
        "transforms": SSANOVA(f"y ~ {learned}", data, context={"k0": 24}),
        "autoregression": SSANOVA(
            "y ~ s(x) + re(b)", data.assign(day=np.arange(len(data)) // 2), errors=AR1("day", "b")
        ),
        "multilevel": SSANOVA("y ~ g + s(x, by=g) + (1 + z | who) + (1 | b)", data),
        "counts": SSANOVA("k ~ s(x)", data, family="negativebinomial"),
        "binary": SSANOVA("b ~ s(x)", data, family="binomial"),
        "quasi-counts": SSANOVA("I(k * (g != 'ash')) ~ s(x) + g", data, family="quasipoisson"),
        "quasi-shares": SSANOVA("k + I(40 - k) ~ s(x)", data, family="quasibinomial"),
        "positive": SSANOVA("I(k + 1) ~ s(x)", data, family="gamma"),
        "robust": SSANOVA("y ~ s(x)", data, family="t"),
        "waits": SSANOVA("I(k + 1) ~ s(x)", data, family="inversegaussian"),
        "amounts": SSANOVA("I(k * w * (z > 0.2)) ~ s(x)", data, family="tweedie"),
        "shares": SSANOVA("I((k + 1) / 60) ~ s(x)", data, family="beta"),
        "ratings": SSANOVA("grade ~ s(x) + z", data, family="ordinal"),
        "variance": SSANOVA("y ~ s(x)", data, variance="~ s(w)"),
        "operator": SSANOVA("~ s(x) + s(z)", data, operator=blur, response=blur @ data.y),
        "constraints": SSANOVA(
            "root(y) ~ s(x)", data, constraints=shape, context={"root": np.cbrt}
        ),
    }


def fits(data):
    """Yield each file's name, its fit, and whether it keeps its rows."""
    for name, model in models(data).items():
        yield f"{name}-exact", model.fit(engine="exact"), True
        yield f"{name}-lowrank", model.fit(engine="lowrank", rank=5), name == "factors"
    times = data.assign(start=data.w / 2, stop=data.w + data.z, event=data.k % 3 > 0)
    yield (
        "cox",
        SSANOVA("Surv(start, stop, event) ~ s(x) + strata(b)", times, family="cox").fit(rank=5),
        True,
    )
    yield "hazard", SSANOVA("Surv(z, k > 8) ~ s(z) + x", data, family="hazard").fit(rank=5), True
    survey = SSANOVA("grade ~ s(x)", data, family="ordinal", sampling_weights="w")
    yield "survey", survey.fit(rank=5, groups="who"), True
    yield "sandwich", SSANOVA("y ~ s(x) + re(g)", data).fit(rank=5, cov_type="robust"), False
    varying = {"scale": "~ w"}
    censored = SSANOVA("Surv(k + 1, w > 0.2) ~ s(x)", data, family="weibull", varying=varying)
    yield "censored", censored.fit(rank=5), False
    zeros = "I(k * (z > 0.2)) ~ s(x)"
    yield "hurdle", SSANOVA(zeros, data, family=Hurdle("gamma"), varying=varying).fit(rank=5), True
    yield "inflated", SSANOVA(zeros, data, family=ZeroInflated("poisson")).fit(rank=5), False
    yield "quantile", SSANOVA("y ~ s(x)", data, family=Quantile(0.6)).fit(rank=5), True
    yield "classes", SSANOVA("g ~ x", data, family="multinomial").fit(), False
    gaps = data.assign(z=data.z.mask(data.w > 0.8), g=data.g.mask(data.w < 0.1))
    yield "automatic", SSANOVA("y ~ auto(x, z, g, grade, t)", gaps).fit(), False
    warped = SSANOVA("y ~ s(np.exp(9 * x), warp=True) + s(z, df=3)", data, select=True)
    yield "warped", warped.fit(rank=5), True
    series = data.assign(k=(data.k + 1) * np.repeat([1, 4, 12, 2], 9))
    for name, family in {"process": "poisson", "process-joint": "lognormal"}.items():
        yield name, SSANOVA("k ~ s(x)", series, family=family, errors=AR1("step")).fit(rank=5), True
    yield "nugget", SSANOVA("k ~ x", series, errors=AR1("step", nugget=True)).fit(), False
    known = {"near": {"ash": ["elm"], "elm": ["ash", "yew"], "oak": [], "yew": ["elm"]}}
    yield "lags", SSANOVA("y ~ s(x) + lags(z, 2, time=step)", data).fit(rank=2), True
    formula = "y ~ signal([x, z, w]) + re(g, neighbours=near) + gp(x, z)"
    yield "areas", SSANOVA(formula, data, context=known).fit(rank=4), False
    # The records of large data, from data that are small enough to keep.
    with patch.object(route, "_LONG_SPLINE", 0):
        yield "long-spline", SSANOVA("y ~ s(x) + g", data).fit(engine="exact"), True
    with patch.object(truncation, "_GRIDDED_ROWS", 0):
        yield "grid", SSANOVA("y ~ tp(x, z)", simulate(3_000, 2)).fit(rank=8), False


def describe(result, new):
    which = "elm" if getattr(result.family, "name", "") == "multinomial" else "mean"
    frame = result.get_prediction(new, which=which).summary_frame()
    numbers = {"mean": frame["mean"], "se": frame["mean_se"], "edf": result.edf, "bse": result.bse}
    numbers["hyperparams"] = result.hyperparams.to_numpy()
    described = {name: values.tolist() for name, values in numbers.items()}
    return described | {"params": result.params.to_dict(), "deviance": result.deviance}


def write_json(file, mapping):
    """Write a mapping with a line for each key."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in mapping.items())
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(folder):
    folder.mkdir(exist_ok=True)
    data, expected = simulate(36, 0), {}
    new = simulate(5, 1).assign(x=[0.2, 0.4, 0.5, 0.7, 0.9]).drop(columns=["y", "k"])
    for name, result, rows in fits(data):
        result.save(folder / f"{name}.ssanova", rows=rows)
        expected[name] = describe(result, new)
        if rows:
            expected[name]["resid"] = result.resid.tolist()
    density = Density("~ s(x) + b", data).fit()
    density.save(folder / "density.ssanova")
    expected["density"] = {"pdf": density.pdf(new).tolist()}
    new.to_csv(folder / "new.csv", index=False)
    write_json(folder / "expected.json", expected)
    records = (WITH_ROWS, WITHOUT_ROWS, *RECORDS)
    write_json(
        folder / "records.json", {record.tag: " ".join(record.declared) for record in records}
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
