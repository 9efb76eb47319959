"""Fits with several predictors, and quantiles: beside mgcv, gamlss and qgam, and against the truth.

The data are those of tests/distributions/simulated.py. Errors are those of the first predictor.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ssanova import SSANOVA, Quantile

from isolation import in_new_process, peak_gib
from peers import digits, in_r, in_seconds, time_cells, timed
from sizes import sized

sys.path.insert(0, str(Path(__file__).parents[1] / "distributions"))
from simulated import CASES, NOISES, model, quantile_data, simulate

FIRST, SECOND = "y ~ s(x)", "~ s(z)"


def in_mgcv(family, constants=0):
    formulas = ", ".join([FIRST, SECOND, *["~ 1"] * constants])
    call = f"list(fitted = predict(gam(list({formulas}), data = d, family = {family}))[, 1])"
    return "mgcv", call, f"`gam` with `{family.partition('(')[0]}`"


def in_gamlss(family, varied="sigma", response="y", first="mu.lp"):
    call = f"gamlss({response} ~ pb(x), {varied}.formula = ~ pb(z), data = d, family = {family}"
    return "gamlss", f"list(fitted = {call}, trace = FALSE)${first})", f"gamlss with `{family}`"


PEERS = {
    "gaussian": [in_mgcv("gaulss()"), in_gamlss("NO")],
    "shash": [in_mgcv("shash()", 2), in_gamlss("SHASHo2")],
    "hurdle poisson": [in_mgcv("ziplss()"), in_gamlss("ZAP")],
    "multinomial": [in_mgcv("multinom(K = 2)")],
    "bct": [in_gamlss("BCTo")],
    "gev": [in_mgcv("gevlss()", 1)],
    "gamma": [in_mgcv("gammals()"), in_gamlss("GA")],
    "t": [in_gamlss("TF")],
    "lognormal": [in_gamlss("LOGNO")],
    "weibull": [in_gamlss("WEI")],
    "negativebinomial": [in_gamlss("NBI")],
    "betabinomial": [in_gamlss("BB", response="cbind(y, 20 - y)")],
    "inflated poisson": [in_gamlss("ZIP")],
    "inflated negativebinomial": [in_gamlss("ZINBI", "nu")],
}
RACES = {"gaussian": 100_000, "shash": 100_000, "hurdle poisson": 100_000}
RACES |= {"multinomial": 100_000, "bct": 7_000}
QUANTILE = "y ~ s(x) + s(z) + s(idle)"


def as_numbers(data):
    return data.assign(y=data.y if data.y.dtype.kind in "if" else pd.factorize(data.y, True)[0])


def error(eta, truth):
    return np.mean((np.asarray(eta) - truth) ** 2)


def quantile_fit(data, q):
    return SSANOVA(QUANTILE, data, family=Quantile(q)).fit()


def in_qgam(data, q):
    return in_r("qgam", f"qgam({QUANTILE}, data = d, qu = {q})", data, warm_up=0)


def four_predictors(n):
    varying = {"scale": "~ s(z)", "skew": "~ s(x)", "tail": "~ s(z)"}
    data = simulate("shash", n)
    seconds, result = timed(SSANOVA("y ~ s(x)", data, family="shash", varying=varying).fit)
    assert result.converged
    return seconds, peak_gib()


def speeds():
    model("gaussian", simulate("gaussian", sized(100_000), 1)).fit()  # which loads all the code
    for name, n in RACES.items():
        data, (package, call, peer) = simulate(name, sized(n)), PEERS[name][0]
        seconds, result = timed(lambda name=name, data=data: model(name, data).fit())
        theirs = in_r(package, call, as_numbers(data), warm_up=500)
        truth = data.f + CASES[name].level
        ratio = error(result.predict(which="linear"), truth) / error(theirs.fitted, truth)
        cells = {"Model": name, "Rows": f"{len(data):,}", "Peer": peer}
        yield (
            cells | time_cells(seconds, theirs.seconds) | {"Error over the peer's": f"{ratio:.2f}"}
        )
    data, truth = quantile_data("normal", sized(20_000))
    seconds, result = timed(lambda: quantile_fit(data, 0.95))
    theirs = in_qgam(data, 0.95)
    ratio = error(result.predict(), truth(0.95)) / error(theirs.fitted, truth(0.95))
    cells = {"Model": "`Quantile(0.95)`", "Rows": f"{len(data):,}", "Peer": "qgam"}
    yield cells | time_cells(seconds, theirs.seconds) | {"Error over the peer's": f"{ratio:.2f}"}
    seconds, memory = in_new_process(four_predictors, n := sized(1_000_000))
    cells = {"Model": "shash with four curves", "Rows": f"{n:,}"}
    yield cells | {"ssanova": f"{in_seconds(seconds)}, {digits(memory)} GiB"}


def _against_best(name, ours, by_peer):
    """Compare root mean squared errors, over the runs in which each peer gave a fit."""
    ratios = {
        peer: np.sqrt(np.mean(np.array(ours)[np.isfinite(theirs)]) / np.nanmean(theirs))
        for peer, theirs in by_peer.items()
    }
    best = max(ratios, key=ratios.get)
    return {"Model": name, "Best peer": best, "Error over the peer's": f"{ratios[best]:.2f}"}


def errors():
    seeds = range(sized(20, 2))
    for name, peers in PEERS.items():
        frames = [simulate(name, 1_000, seed) for seed in seeds]
        truths = [data.f + CASES[name].level for data in frames]
        ours = [model(name, data).fit().predict(which="linear") for data in frames]
        by_peer = {}
        for package, call, peer in peers:
            runs = (in_r(package, call, as_numbers(data), warm_up=0).fitted for data in frames)
            by_peer[peer] = [*map(error, runs, truths)]
        yield _against_best(name, [*map(error, ours, truths)], by_peer)
    for noise, q in [("normal", 0.5), ("skewed", 0.05), ("skewed", 0.95), ("spreading", 0.95)]:
        draws = [quantile_data(noise, 1_000, seed) for seed in seeds]
        ours = [error(quantile_fit(data, q).predict(), truth(q)) for data, truth in draws]
        theirs = [error(in_qgam(data, q).fitted, truth(q)) for data, truth in draws]
        yield _against_best(f"`Quantile({q})`, {noise} noise", ours, {"qgam": theirs})


def _covered(prediction, truth):
    band = prediction.conf_int()
    return np.mean((band.lower < truth) & (truth < band.upper))


def _percent(shares):
    return [f"{share:.1%}" for share in shares]


def calibration():
    warnings.simplefilter("ignore")
    for name, case in CASES.items():
        found, slope = (
            [],
            2 if name in ("gaussian", "t", "lognormal") or case.varied == "zero" else 1,
        )
        for seed in range(sized(100, 3)):
            data = simulate(name, 1_000, seed)
            result = model(name, data, "s(x) + s(idle)", "s(z) + s(idle)").fit()
            curves = {"s(x)": data.f, f"{case.varied}: s(z)": slope * data.g}
            covered = [_covered(result.effect(k), f - f.mean()) for k, f in curves.items()]
            pvalues = result.anova().pvalue[["s(idle)", f"{case.varied}: s(idle)"]]
            found.append([*covered, *(pvalues < 0.05)])
        titles = "First curve covered", "Second covered", "Null in the first", "Null in the second"
        yield {"Model": name, **dict(zip(titles, _percent(np.mean(found, axis=0)), strict=True))}


def shares():
    warnings.simplefilter("ignore")
    chances = (np.arange(400) + 0.5) / 400
    for noise in NOISES:
        for q in (0.05, 0.95):
            found = []
            for seed in range(sized(100, 3)):
                data, truth = quantile_data(noise, 1_000, seed)
                result = quantile_fit(data, q)
                below = pd.Series(
                    np.mean(truth(chances[:, None]) < result.predict().values, axis=0)
                )
                thirds = below.groupby(np.floor(3 * data.x)).mean()
                is_rejected = result.anova().pvalue["s(idle)"] < 0.05
                found.append([_covered(result.get_prediction(), truth(q)), is_rejected, *thirds])
            covered, rejected, *thirds = _percent(np.mean(found, axis=0))
            cells = {"Noise": noise, "q": q, "Covered": covered, "Null rejected": rejected}
            yield cells | {"Share below, by third of x": ", ".join(thirds)}
