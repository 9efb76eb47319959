"""Lags, signals, areas and processes: their errors and bands beside mgcv's, speed and memory."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from ssanova import SSANOVA

from isolation import in_new_process, peak_gib
from peers import digits, in_r, in_seconds, time_cells, timed
from sizes import sized

sys.path.insert(0, str(Path(__file__).parents[1]))
from term_data import SURFACES, areas, daily_deaths, field, histories, spectra

LIMIT = 300  # seconds, after which a peer is stopped
LAGS = np.arange(22)
AT = np.array([-5.0, 0, 5, 10, 20, 24, 27])
LAGGED = "y ~ lags(temp, 21, time=t) + s(I(t), period=365.25)"
HISTORIES = "m <- function(d) list(y = d$y, t = d$t, X = as.matrix(d[-1:-2]), L = col(d[-1:-2]))"
CUMULATIVE = f"""{{
  fit <- gam(y ~ te(X, L, k = c(12, 10)) + s(I(t %% 365.25), bs = "cc"), poisson, m(d),
             method = "REML")
  at <- matrix(c({", ".join(map(str, AT))}, 15), {len(AT) + 1}, 22)
  p <- predict(fit, list(X = at, L = col(at), t = 0 * at[, 1]))
  list(fitted.values = head(p, -1) - tail(p, 1)[[1]])
}}"""
SIGNAL = """{
  X <- as.matrix(d[-1]); y <- d$y; P <- col(X)
  gam(y ~ s(P, by = X, k = 40), method = "REML")
}"""
GRAPH = "near <- setNames(list({}), seq_len({}) - 1)"
MARKOV = """{
  d$area <- factor(d$area, names(near))
  gam(y ~ s(area, bs = "mrf", xt = list(nb = near)) + offset(log(expected)), poisson, d,
      method = "REML")
}"""
DLNM = """{
  cb <- crossbasis(d$temp, 21, list(fun = "ps", df = 9), list(fun = "ps", df = 10))
  gam(y ~ cb + splines::ns(t, 98), poisson, d, paraPen = list(cb = cbPen(cb)), method = "REML")
}"""


def _of_lags(surface, seed):
    data = daily_deaths(sized(2_500, 500), seed, surface)
    truth = (SURFACES[surface](AT[:, None], LAGS) - SURFACES[surface](15, LAGS)).sum(axis=1)
    band = SSANOVA(LAGGED, data, family="poisson").fit().lag_effect("temp", AT, 15).summary_frame()
    wide = pd.concat([data[["y", "t"]], pd.DataFrame(histories(data.temp, 21))], axis=1).dropna()
    theirs = in_r("mgcv", CUMULATIVE, wide, warm_up=0, prelude=HISTORIES).fitted
    return band, theirs, truth


def _of_signal(seed):
    data, names, at, _ = spectra(200, 100, seed)
    result = SSANOVA("y ~ signal(names, at=at)", data, context={"names": names, "at": at}).fit()
    theirs = in_r("mgcv", SIGNAL, data[["y", *names]], warm_up=0).fitted
    return result.get_prediction().summary_frame(), theirs, data.truth.to_numpy()


def _in_r(near):
    lists = (f"c({', '.join(str(i + 1) for i in others)})" for others in near.values())
    return GRAPH.format(",\n".join(lists), len(near))


def _map(data, near):
    formula = "y ~ re(area, neighbours=near) + offset(np.log(expected))"
    return SSANOVA(formula, data, family="poisson", context={"near": near}).fit()


def _of_areas(seed):
    data, near = areas(sized(150, 40), seed)
    band = _map(data, near).get_prediction(data.assign(expected=1), which="linear").summary_frame()
    theirs = in_r("mgcv", MARKOV, data, warm_up=0, prelude=_in_r(near)).fitted
    return band, np.log(theirs / data.expected), data.truth.to_numpy()


def _of_field(seed):
    data = field(sized(500, 150), seed)
    call = 'gam(y ~ s(east, north, bs = "gp", k = nrow(d) / 3), data = d, method = "REML")'
    band = SSANOVA("y ~ gp(east, north)", data).fit().get_prediction().summary_frame()
    return band, in_r("mgcv", call, data, warm_up=0).fitted, data.truth.to_numpy()


def _judged(simulate, *arguments):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        band, theirs, truth = simulate(*arguments)
    errors = [np.mean((np.asarray(found) - truth) ** 2) for found in (band["mean"], theirs)]
    is_covered = (band.mean_ci_lower.to_numpy() < truth) & (truth < band.mean_ci_upper.to_numpy())
    return *errors, is_covered.mean(), bool(told)


def accuracy():
    designs = {f"Lags, {name}": (_of_lags, name) for name in SURFACES}
    designs |= {"Signal": (_of_signal,), "Areas": (_of_areas,), "Process": (_of_field,)}
    for name, design in designs.items():
        runs = Parallel(2)(delayed(_judged)(*design, 100 + i) for i in range(sized(40, 1)))
        ours, theirs, covered, warned = np.mean(runs, axis=0)
        cells = {"Error over mgcv's": f"{np.sqrt(ours / theirs):.2f}", "Covered": f"{covered:.1%}"}
        yield {"Term": name, **cells, "Warns": f"{warned:.0%}"}


def _idle(term, seed):
    (curves, names, _, _), (places, near) = spectra(300, 50, seed), areas(300, seed)
    parts = (
        curves[names],
        places[["area"]],
        field(300, seed),
        daily_deaths(300, seed)[["t", "temp"]],
    )
    data = pd.concat(parts, axis=1).assign(y=np.random.default_rng([seed, 1]).normal(size=300))
    result = SSANOVA(f"y ~ {term}", data, context={"names": names, "near": near}).fit()
    return result.anova().pvalue.iloc[0] < 0.05


def idle():
    terms = (
        "lags(temp, 10, time=t)",
        "signal(names)",
        "re(area, neighbours=near)",
        "gp(east, north)",
    )
    for term in terms:
        runs = Parallel(2)(delayed(_idle)(term, seed) for seed in range(sized(400, 1)))
        yield {"Term": f"`{term}`", "Rejected": f"{np.mean(runs):.1%}"}


def _deaths(data, terms="lags(temp, 21, time=t) + cr(t, df=99)"):
    return SSANOVA(f"y ~ {terms}", data, family="poisson").fit()


def _many_series(count):
    data = pd.concat(daily_deaths(sized(5_114, 300), i).assign(city=i) for i in range(count))
    terms = "lags(temp, 21, time=t, by=city) + s(t, period=365.25) + re(city)"
    return timed(lambda: _deaths(data, terms))[0], peak_gib()


def races():
    data = daily_deaths(sized(5_114, 1_000), 0)
    _deaths(data)
    theirs = in_r("dlnm", DLNM, data, warm_up=1_000, prelude="library(mgcv)")
    cells = time_cells(timed(lambda: _deaths(data))[0], theirs.seconds)
    yield {"Model": "21 lags of 14 years, against dlnm", **cells}
    seconds, memory = in_new_process(_many_series, sized(100, 2))
    cells = {"ssanova": in_seconds(seconds), "Peak memory": f"{digits(memory)} GiB"}
    yield {"Model": "100 such series", **cells}
    data, near = areas(sized(3_000, 100), 0)
    seconds = timed(lambda: _map(data, near))[0]
    try:
        theirs = in_r("mgcv", MARKOV, data, warm_up=0, prelude=_in_r(near), limit=LIMIT)
        cells = time_cells(seconds, theirs.seconds)
    except subprocess.TimeoutExpired:
        cells = {key: f"over {cell}" for key, cell in time_cells(seconds, LIMIT).items()}
        cells["ssanova"] = in_seconds(seconds)
    yield {"Model": "3,000 areas, against mgcv", **cells}
    data = field(sized(100_000, 1_000), 0)
    models = (SSANOVA(f"y ~ {call}(east, north)", data) for call in ["tp", "gp", "tp"])
    _, ours, plate = (timed(model.fit)[0] for model in models)
    yield {"Model": "`gp` at 100,000 sites, against our `tp`", **time_cells(ours, plate)}
