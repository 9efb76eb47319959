"""Cox models, hazards and densities: races against mgcv and gss, and the size of their tests.

    python tests/benchmarks/rates.py size [--runs N]

Each race reports means over its draws.
"""

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from ssanova import SSANOVA, Density

from isolation import in_new_process, peak_gib
from peers import digits, error_cells, in_r, in_seconds, time_cells, timed
from sizes import sized

COX = "Surv(time, event) ~ s(a) + s(b) + s(c)"
HAZARD = "Surv(time, event) ~ s(time) * s(z)"


def table_row(title, runs, peer):
    """Each run has our seconds and error, the peer's, and for a density gaussian_kde's error."""
    ours, error, theirs, peer_error, *kde = np.nanmean(runs, axis=0)
    cells = time_cells(ours, theirs) | error_cells(error, peer_error)
    return {
        "Model": title,
        "Peer": peer,
        **cells,
        "`gaussian_kde`'s": digits(*kde, 3) if kde else "",
    }


def censor(rng, data, due, longest):
    censored = rng.uniform(0, longest, len(data))
    return data.assign(time=np.minimum(due, censored), event=1 * (due < censored))


def proportional(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=[*"abc"])
    data["truth"] = np.sin(5 * data.a) + 4 * (data.b - 0.5) ** 2 + np.exp(-20 * (data.c - 0.4) ** 2)
    return censor(rng, data, rng.exponential(np.exp(-data.truth)), 3)


def fit_cox(data):
    result = SSANOVA(COX, data, family="cox").fit()
    return result.predict(which="linear").to_numpy()


def cox(runs=20):
    call = """list(fitted=gam(time ~ s(a) + s(b) + s(c), cox.ph(), d, weights=event,
        method="REML")$linear.predictors)"""
    fit_cox(proportional(sized(20_000), 99))
    found = []
    for seed in range(sized(runs, 1)):
        seconds, eta = timed(partial(fit_cox, data := proportional(sized(20_000), seed)))
        peer = in_r("mgcv", call, data, warm_up=300)
        found.append(
            [seconds, np.var(eta - data.truth), peer.seconds, np.var(peer.fitted - data.truth)]
        )
    return table_row("Cox, three smooths, n = 20,000", found, "`gam` with `cox.ph`")


def _measured(n):
    seconds = timed(partial(fit_cox, proportional(sized(n), 1)))[0]
    return {"Rows": f"{n:,}", "Time": in_seconds(seconds), "Peak memory": f"{peak_gib():.2f} GiB"}


def cox_growth():
    return (in_new_process(_measured, n) for n in (100_000, 1_000_000))


def weibull(n, seed, varies):
    """The shape may vary with z, and then the hazards are not proportional."""
    rng = np.random.default_rng(seed)
    z = rng.random(n)
    shape, level = 1.5 + 1.5 * z * varies, np.sin(4 * z)
    data = censor(rng, pd.DataFrame({"z": z}), rng.exponential(np.exp(-level)) ** (1 / shape), 2.5)
    return data.assign(truth=np.log(shape) + (shape - 1) * np.log(data.time) + level)


def hazards(runs=6):
    """The error is that of the log hazard at the events."""
    for title, ours, theirs, varies in (
        ("Proportional hazard", "s(time) + s(z)", "time + z", False),
        ("Hazard with an interaction in time", "s(time) * s(z)", "time * z", True),
    ):
        call = f"""list(fitted=log(hzdrate.sshzd(sshzd(Surv(time, event) ~ {theirs}, data=d),
            d[c("time", "z")])))"""

        def fit(data, ours=ours):
            model = SSANOVA(f"Surv(time, event) ~ {ours}", data, family="hazard")
            return model.fit().predict(which="linear")

        fit(weibull(300, 99, varies))
        found = []
        for seed in range(sized(runs, 1)):
            seconds, eta = timed(partial(fit, data := weibull(sized(200, 60), seed, varies)))
            peer = in_r("gss", call, data, warm_up=60)
            errors = [
                np.mean((side - data.truth)[data.event > 0] ** 2) for side in (eta, peer.fitted)
            ]
            found.append([seconds, errors[0], peer.seconds, errors[1]])
        yield table_row(f"{title}, n = 200", found, "`gss::sshzd`")


def mixture(*parts):
    return lambda points: sum(
        share * np.prod([d.pdf(x) for d, x in zip(margins, points, strict=True)], axis=0)
        for share, *margins in parts
    )


TRUTHS = {
    "Density with two modes": mixture((1 / 3, stats.norm(0.3, 0.1)), (2 / 3, stats.norm(0.7, 0.1))),
    "Skewed density": mixture((1, stats.beta(2, 8))),
    "Two clusters in two variables": mixture(
        (0.4, stats.beta(4, 9), stats.beta(3, 6)), (0.6, stats.beta(8, 4), stats.beta(7, 4))
    ),
    "A curved ridge in two variables": lambda p: (
        stats.norm(0.5, 0.17).pdf(p[0]) * stats.norm(0.25 + 2 * (p[0] - 0.5) ** 2, 0.1).pdf(p[1])
    ),
}


def densities():
    """The loss is Kullback and Leibler's, on a grid over the unit interval or square."""
    for (name, truth), d in zip(TRUTHS.items(), (1, 1, 2, 2), strict=True):
        names, side, n = ["a", "b"][:d], 2_000 if d == 1 else 100, 500
        grid = pd.DataFrame((np.indices([side] * d).reshape(d, -1).T + 0.5) / side, columns=names)
        p = (p := truth(grid.to_numpy().T)) / p.sum()
        formula = "~ " + " * ".join(f"s({x}, domain=(0, 1))" for x in names)
        domain = ", ".join(f"{x}=c(0, 1)" for x in names)
        call = f"""{{some <- d[d$used > 0, 1:{d}, drop=FALSE]
            seconds <- system.time(fit <- ssden(~ {"*".join(names)}, data=some,
                domain=data.frame({domain})))[["elapsed"]]
            list(seconds=seconds, fitted=dssden(fit, d[1:{d}]))}}"""
        found = []
        for seed in range(-1, sized(20 if d == 1 else 8, 1)):
            rng = np.random.default_rng(seed + 1)
            data = grid.iloc[rng.choice(len(p), n, p=p)] + rng.uniform(-0.5, 0.5, (n, d)) / side
            start = time.perf_counter()
            result = Density(formula, data).fit()
            seconds = time.perf_counter() - start
            both = pd.concat([data.assign(used=1), grid.assign(used=0)])
            peer = in_r("gss", call, both, "fit$seconds", warm_up=60)
            kde = stats.gaussian_kde(data.to_numpy().T)(grid.to_numpy().T)
            losses = [stats.entropy(p, q) for q in (result.pdf(grid), peer.fitted[n:], kde)]
            found.append([seconds, losses[0], peer.score, *losses[1:]])
        yield table_row(f"{name}, n = {n}", found[1:], "`gss::ssden`")


def races():
    yield cox()
    yield from hazards()
    yield from densities()


def size(runs):
    """How often a true null is rejected at 5%."""

    def independence(seed, given=None):
        rng = np.random.default_rng(seed)
        data = {"a": rng.normal(2 * rng.integers(2, size=300), 0.7), "b": rng.gamma(4, size=300)}
        return Density("~ s(a) * s(b)", data, given=given).fit().anova().pvalue["s(a, b)"]

    def proportionality(seed):
        model = SSANOVA(HAZARD, weibull(300, seed, False), family="hazard")
        return model.fit().anova().pvalue["s(time, z)"]

    def idle_smooth(seed):
        data = proportional(300, seed).assign(d=np.random.default_rng([seed, 1]).random(300))
        model = SSANOVA("Surv(time, event) ~ s(a) + s(b) + s(c) + s(d)", data, family="cox")
        return model.fit().anova().pvalue["s(d)"]

    for test in independence, proportionality, idle_smooth:
        rejected = np.mean([test(seed) < 0.05 for seed in range(runs)])
        print(f"{test.__name__}: rejected in {rejected:.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["size"])
    parser.add_argument("--runs", type=int, default=500)
    size(parser.parse_args().runs)
