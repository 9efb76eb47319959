"""Peak memory and time as n grows, and how often a Dask frame is read."""

import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from ssanova import SSANOVA
from ssanova.datasets import simulate_interaction

from distributions import RESPONSES
from isolation import in_new_process, peak_gib
from peers import INTERACTION, in_seconds, timed
from sizes import sized

PART = 500_000


def write_parts(folder, parts):
    for part in range(parts):
        frame = simulate_interaction(sized(PART), seed=part).drop(columns="truth")
        frame.to_parquet(Path(folder, f"{part:03}.parquet"))


def fit(folder, parts, lazily):
    paths = sorted(Path(folder).iterdir())[:parts]
    if lazily:
        import dask.dataframe as dd

        data = dd.read_parquet(paths)
    else:
        data = pd.concat(map(pd.read_parquet, paths), ignore_index=True)
    seconds, result = timed(lambda: SSANOVA(INTERACTION, data).fit())
    peak, new = peak_gib(), simulate_interaction(1000, seed=99)
    return in_seconds(seconds), f"{peak:.2f} GiB", result.get_prediction(new).summary_frame()


def peak_memory():
    with tempfile.TemporaryDirectory() as folder:
        write_parts(folder, 20)
        in_new_process(fit, folder, 2, False)  # which compiles the loops, if they need it
        for parts in (2, 8, 20):
            seconds, peak, eager = in_new_process(fit, folder, parts, False)
            lazy_seconds, lazy_peak, lazy = in_new_process(fit, folder, parts, True)
            shift = np.abs((lazy["mean"] - eager["mean"]) / eager.mean_se).max()
            yield {
                "n": f"{parts * PART:,}",
                "In memory": seconds,
                "Peak": peak,
                "Parquet through Dask": lazy_seconds,
                "Its peak": lazy_peak,
                "Difference in standard errors": f"{shift:.0e}",
            }


def dask_reads():
    """How often a fit reads a frame that it keeps in memory, on disk, or has no room for.

    No argument says where the copy goes, so this sets the private limits on its size.
    """
    import dask.dataframe as dd

    rng, reads = np.random.default_rng(1), []
    data = pd.DataFrame(rng.random((sized(200_000), 2)), columns=["a", "b"])
    data["g"], eta = rng.choice([*"xyz"], len(data)), np.sin(5 * data.a) + data.b**2

    class Read:
        def __call__(self, _):
            reads.append(1)
            return data

        def __dask_tokenize__(self):
            return id(data)

    def count(family):
        reads.clear()
        SSANOVA("y ~ s(a) + s(b) + g", dd.from_map(Read(), [0], meta=data[:0]), family=family).fit()
        return len(reads)

    cases = {f'`"{name}"`': name for name in RESPONSES if not name.startswith("quasi")}
    for title, family in (cases | {"Separated counts": "poisson"}).items():
        y = RESPONSES[family](rng, eta.to_numpy())
        data = data.assign(y=y if title in cases else y * (data.g != "z"))
        with warnings.catch_warnings(action="ignore"):
            row = {"Family": title, "Copy in memory": count(family)}
            with mock.patch("ssanova._data.partitioned.kept._IN_MEMORY", 0):
                row["Copy on disk"] = count(family)
                with mock.patch("ssanova._data.partitioned.kept._SHARE_OF_DISK", 0):
                    row["No room for a copy"] = count(family)
        yield row
