"""``auto(.)`` beside boosting, EBM, mgcv and gss on real tables, and against the truth."""

import time
import warnings
from itertools import islice

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import log_loss, root_mean_squared_error
from threadpoolctl import threadpool_limits
from wide_tables import small_tables, wide_tables

from ssanova import SSANOVA
from ssanova.sklearn import SSANOVAClassifier, SSANOVARegressor

from isolation import in_new_process, peak_gib
from peers import digits, in_r, in_seconds, time_cells, timed
from sizes import sized

BOOSTING = {"learning_rate": 0.03, "max_iter": 2_000, "early_stopping": True, "random_state": 0}
BOOSTING |= {"n_iter_no_change": 40, "max_leaf_nodes": 15, "min_samples_leaf": 10}
FOLDS = 5
CROSS_VALIDATED = """{{
    set.seed(0); p <- d$y; fold <- (seq_len(nrow(d)) - 1) %% {folds}
    for (name in c({factors})) d[[name]] <- factor(d[[name]])
    for (k in unique(fold)) {{
        train <- d[fold != k, ]; p[fold == k] <- predict({call}, d[fold == k, ])
    }}
    list(fitted = p)
}}"""


def loss_and_time(regressor, classifier, X, y):
    warnings.simplefilter("ignore")
    with threadpool_limits(1):  # as a thread that only waits would count in the processor's time
        is_held, start = np.arange(len(y)) % 3 == 0, time.process_time()
        model = (classifier if y.nunique() == 2 else regressor).fit(X[~is_held], y[~is_held])
        seconds = time.process_time() - start
    if model is regressor:
        return root_mean_squared_error(y[is_held], model.predict(X[is_held])), seconds
    return log_loss(y[is_held], model.predict_proba(X[is_held])[:, 1].clip(1e-6, 1 - 1e-6)), seconds


def ours(X, y):
    return loss_and_time(SSANOVARegressor("auto(.)"), SSANOVAClassifier("auto(.)"), X, y)


def _ratios(ratios):
    found = {"Median": np.median(ratios), "Best": np.min(ratios), "Worst": np.max(ratios)}
    cells = {name: f"{value:.3f}" for name, value in found.items()}
    return cells | {"Lower on": f"{np.sum(np.less(ratios, 1))} of {len(ratios)}"}


def against_boosting():
    peers = HistGradientBoostingRegressor(**BOOSTING), HistGradientBoostingClassifier(**BOOSTING)
    found = {"Numbers": [], "Two classes": []}
    for _, X, y in islice(wide_tables(), sized(99, 1)):
        (loss, seconds), (theirs, _) = ours(X, y), loss_and_time(*peers, X, y)
        found["Two classes" if y.nunique() == 2 else "Numbers"].append([loss / theirs, seconds])
    found["All"] = [*found["Numbers"], *found["Two classes"]]
    for name, rows in found.items():
        if rows:
            ratios, times = np.transpose(rows)
            cells = {"Median time": in_seconds(np.median(times)), "Longest": in_seconds(max(times))}
            yield {"Loss over boosting's": name, **_ratios(ratios), **cells}


def against_ebm():
    from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor

    peers = ExplainableBoostingRegressor(n_jobs=1), ExplainableBoostingClassifier(n_jobs=1)
    found = []
    for name, X, y in islice(wide_tables(), 0, sized(99, 1), 4):
        (loss, seconds), (theirs, their_seconds) = ours(X, y), loss_and_time(*peers, X, y)
        found.append([loss / theirs, their_seconds / seconds])
        yield {
            "Table": name,
            **time_cells(seconds, their_seconds),
            "Loss over EBM's": f"{loss / theirs:.3f}",
        }
    loss, speed = np.median(found, axis=0)
    yield {"Table": "Median", "Ratio": digits(speed), "Loss over EBM's": f"{loss:.3f}"}


def _in_r(data):
    """Return the cross-validated predictions of mgcv and of gss."""
    X = data.drop(columns="y")
    factors = [name for name in X if X[name].dtype == "category"]
    curves = (n if n in factors else f"s({n}, k = {min(X[n].nunique() - 2, 10)})" for n in X)
    domains = ", ".join(f"{n} = list('cubic', extendrange(d${n}))" for n in X if n not in factors)
    calls = {
        "mgcv": f"gam(y ~ {' + '.join(curves)}, data = train, method = 'REML')",
        "gss": f"ssanova(y ~ {' + '.join(X)}, data = train, type = list({domains}))",
    }
    coded, names = (
        data.assign(**{n: data[n].cat.codes for n in factors}),
        ", ".join(map(repr, factors)),
    )
    scripts = {
        p: CROSS_VALIDATED.format(folds=FOLDS, factors=names, call=c) for p, c in calls.items()
    }
    return [in_r(package, script, coded, warm_up=0).fitted for package, script in scripts.items()]


def on_small_tables():
    warnings.simplefilter("ignore")
    found = []
    for _, data in islice(small_tables(), sized(99, 1)):
        fold, predicted = np.arange(len(data)) % FOLDS, np.empty(len(data))
        for k in range(FOLDS):
            result = SSANOVA("y ~ auto(.)", data[fold != k]).fit()
            predicted[fold == k] = result.predict(data[fold == k])
        found.append(
            np.sqrt(np.mean((np.array([predicted, *_in_r(data)]) - data.y.values) ** 2, axis=1))
        )
    errors, mgcv, gss = np.transpose(found)
    for name, theirs in {
        "mgcv": mgcv,
        "gss": gss,
        "The better of them": np.fmin(mgcv, gss),
    }.items():
        yield {"Error over that of": name, **_ratios((errors / theirs)[np.isfinite(theirs)])}


def simulate(n, columns, seed, pair=0.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, columns)), columns=[f"x{i}" for i in range(columns)])
    f = np.sin(6 * X.x0) + 2 * X.x1 + 4 * (X.x2 - 0.5) ** 2
    product = np.sin(np.pi * (X.x0 - 0.5)) * (X.x3 - 0.5)
    return X.assign(y=f + pair * product / product.std() + rng.normal(size=n))


def finding_terms():
    warnings.simplefilter("ignore")
    seeds = range(sized(200, 2))
    for name, size in {"No pair": 0.0, "One pair": 1 / 3}.items():
        fits = (SSANOVA("y ~ auto(.)", simulate(600, 10, seed, size)).fit() for seed in seeds)
        pairs = [{term for term in fit.edf.index if "," in term} for fit in fits]
        true = {"s(x0, x3)"} if size else set()
        cells = {"Runs with a false pair": f"{np.mean([bool(p - true) for p in pairs]):.1%}"}
        found = {"With the true one": f"{np.mean([true <= p for p in pairs]):.1%}"} if size else {}
        yield {"Truth": name, **cells, **found}
    edf, curves = [], " + ".join(f"s(x{i})" for i in range(13))
    call = f"gam(y ~ {curves}, data = d, method = 'REML', select = TRUE)"
    for data in (simulate(600, 13, seed) for seed in range(sized(15, 1))):
        theirs = in_r("mgcv", call, data, score="sum(fit$edf[-(1:28)])", warm_up=0).score
        edf.append([SSANOVA("y ~ s(.)", data, select=True).fit().edf.iloc[3:].sum(), theirs])
    found = "{:.2f}, and mgcv {:.2f}".format(*np.mean(edf, axis=0))
    yield {"Truth": "Ten idle curves, with `select=True`", "Their edf": found}


def _large(n, columns):
    SSANOVA("y ~ auto(.)", simulate(min(n, 50_000), 4, 1)).fit()  # which loads all the code
    data = simulate(n, columns, 0, 1 / 3)
    return timed(lambda: SSANOVA("y ~ auto(.)", data).fit())[0], peak_gib()


def growth():
    for n, columns in (10_000, 100), (100_000, 100), (100_000, 20), (1_000_000, 20):
        seconds, memory = in_new_process(_large, sized(n), columns)
        yield {
            "Rows": f"{n:,}",
            "Columns": columns,
            "Time": in_seconds(seconds),
            "Peak memory": f"{digits(memory)} GiB",
        }
