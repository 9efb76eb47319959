"""Thousands of genes in 2,000 cells, by `fit_each` and by a loop over mgcv's gam.

python tests/benchmarks/genes.py
"""

import multiprocessing

import numpy as np
import pandas as pd
import scipy.sparse

import ssanova

from isolation import in_new_process, peak_gib
from peers import digits, in_r, in_seconds, timed
from sizes import sized

CELLS = 2_000
MODELS = {
    "A curve": "~ s(time) + offset(depth)",
    "A curve and four batches": "~ s(time) + C(batch) + offset(depth)",
}


def simulate(genes, seed=1, cells=CELLS):
    """Return the cells, their sparse counts, and which genes change with time: one in five."""
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(
        {
            "time": rng.beta(1.2, 1.6, cells),
            "depth": rng.normal(0, 0.5, cells),
            "batch": rng.integers(4, size=cells),
        }
    )
    changes, blocks = rng.random(genes) < 0.2, []
    for some in np.array_split(changes, genes // 500 + 1):
        size, time = len(some), cells[["time"]].to_numpy()
        wave = np.sin(rng.uniform(2, 10, size) * time + rng.uniform(0, 6, size))
        eta = rng.normal(-0.5, 1.5, size) + some * rng.uniform(0.2, 1.5, size) * wave
        shape = 1 / rng.lognormal(-1, 0.8, size)
        means = np.exp(eta + cells[["depth"]].to_numpy())
        blocks.append(scipy.sparse.csc_array(rng.poisson(rng.gamma(shape, means / shape))))
    return cells, scipy.sparse.hstack(blocks, format="csc"), changes


def ours(formula, genes):
    """Return the seconds for each gene, the share of null genes rejected, and the peak memory.

    That is the sum of the peaks of all the processes.
    """
    cells, counts, changes = simulate(genes)

    def tests(counts):
        return ssanova.fit_each(formula, cells, counts, family="negativebinomial").anova()

    tests(counts[:, :5])
    seconds, found = timed(lambda: tests(counts))
    pvalues = found.pvalue[found.term == "s(time)"].to_numpy()
    workers = multiprocessing.active_children()
    peak = peak_gib() + sum(peak_gib(worker.pid) for worker in workers)
    for worker in workers:
        worker.terminate()  # or this process would wait for them to time out
    return seconds / genes, np.mean(pvalues[~changes] < 0.05), peak


def gam(formula, genes):
    """Return the seconds for each gene of a loop over gam and summary."""
    cells, counts, _ = simulate(genes)
    data = cells.join(pd.DataFrame(counts.toarray()).add_prefix("gene"))
    call = f"""list(fitted=d$time, tests=lapply(d[-(1:3)], function(y)
        summary(gam(y {formula.replace("C(", "factor(")}, nb, d, method="REML"))))"""
    return in_r("mgcv", call, data, warm_up=0).seconds / genes


def races():
    for (title, formula), genes in zip(MODELS.items(), (20_000, 1_000), strict=True):
        seconds, rejected, peak = in_new_process(ours, formula, genes := sized(genes, 20))
        theirs = gam(formula, sized(100, 3))
        yield {
            "Model": title,
            "Genes": f"{genes:,}",
            "ssanova, a gene": in_seconds(seconds),
            "`gam`, a gene": in_seconds(theirs),
            "Ratio": digits(theirs / seconds),
            "Null genes rejected": f"{rejected:.1%}",
            "Peak memory": f"{digits(peak)} GiB",
        }


if __name__ == "__main__":
    for row in races():
        print(row, flush=True)
