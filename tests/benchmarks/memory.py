"""Peak memory and time as n grows. Each measurement runs in a process of its own.

python tests/benchmarks/memory.py [exact | rows | dask]
"""

import resource
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from ssanova import SSANOVA
from ssanova._engines.exact.problem import KernelFactorisation
from ssanova.datasets import simulate_interaction

from peers import INTERACTION

PART = 500_000


def alone(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def exact(n, method):
    data, evaluations, evaluate = simulate_interaction(n, seed=1), [], KernelFactorisation.evaluate
    KernelFactorisation.evaluate = lambda *arguments: evaluations.append(1) or evaluate(*arguments)
    tracemalloc.start()
    SSANOVA(INTERACTION, data).fit(method, engine="exact")
    peak = tracemalloc.get_traced_memory()[1] / 8 / n**2
    print(f"exact, n = {n:,}, {method}: {len(evaluations)} evaluations, peak {peak:.1f} n² doubles")


def write_parts(folder, parts):
    for part in range(parts):
        frame = simulate_interaction(PART, seed=part).drop(columns="truth")
        frame.to_parquet(Path(folder, f"{part:03}.parquet"))


def fit(folder, parts, lazily):
    paths = sorted(Path(folder).iterdir())[:parts]
    if lazily:
        import dask.dataframe as dd

        data = dd.read_parquet(paths)
    else:
        data = pd.concat(map(pd.read_parquet, paths), ignore_index=True)
    start = time.perf_counter()
    result = SSANOVA(INTERACTION, data).fit()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    source = "Parquet through Dask" if lazily else "in memory"
    print(f"{source}, n = {parts * PART:,}: {seconds:.1f} s, peak {peak / 2**20:.2f} GiB")
    return result.get_prediction(simulate_interaction(1000, seed=99)).summary_frame()


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["exact", "rows", "dask"]
    if "exact" in chosen:
        for n in (1000, 3000):
            for method in ("gcv", "reml"):
                alone(exact, n, method)
    if {"rows", "dask"} & set(chosen):
        with tempfile.TemporaryDirectory() as folder:
            alone(write_parts, folder, 20)
            for parts in (2, 8, 20):
                eager = alone(fit, folder, parts, False)
                if "dask" in chosen:
                    shift = (alone(fit, folder, parts, True) - eager)["mean"] / eager.mean_se
                    print(f"  they differ by at most {np.abs(shift).max():.1e} standard errors")
