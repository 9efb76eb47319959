"""Damage saved models at random, and check that `ssanova.load` raises only `SSANOVAError`.

    python tests/results/fuzz_load.py --cases 20000 [--first 0] [--use]

Case i depends only on i and the kept files, so ``--first i --cases 1`` repeats it. With ``--use``,
each model that still opens is also summarised and predicts, and other errors there are listed too.
"""

import argparse
import faulthandler
import io
import json
import random
import tempfile
import time
import tracemalloc
import warnings
import zipfile
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np

import ssanova

FILES = sorted((Path(__file__).parent / "saved").glob("format-*/*.ssanova"))
# Each file opens in some milliseconds and under 1 MB. These allow for imports and a busy machine.
MOST_SECONDS, MOST_BYTES = 5, 50e6
TRACED_SECONDS = 0.025  # tracing is slow, and a quicker load cannot have filled so much memory
VALUES = [
    None, True, False, 0, 1, -1, 2, 7, 10**4, 10**6, 10**9, 10**17, -(10**17), 10**400, 0.5, -0.5,
    1e300, "", "x", "≥\0", [], [[]], [0], ["x"], [10**9, 10**9], {}, {"type": "missing"},
    {"type": "float", "text": "nan"}, {"type": "float", "text": "inf"}, {"type": "same", "as": 0},
    {"type": "range", "start": 0, "stop": 10**12, "step": 1}, {"type": "absent", "name": "f"},
]  # fmt: skip
ARRAY_CHANGES = [
    lambda a: a[:-1], lambda a: a[:0], lambda a: a[..., :-1], lambda a: a[None], lambda a: a.T,
    lambda a: a.ravel(), lambda a: a.ravel()[0], lambda a: np.concatenate([a, a]),
    lambda a: a.astype(str), lambda a: a.astype(float), lambda a: a.astype(int),
    lambda a: a.astype(bool), lambda a: a.astype(complex), lambda a: a.astype(object),
    lambda a: a * np.nan, lambda a: a * 0, lambda a: -1 - a, lambda a: a + 1, lambda a: a + 10**9,
    lambda a: np.empty((10**12, 0)), lambda a: np.empty((0, 10**12)),
]  # fmt: skip


@cache
def members_of(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def places(node):
    """Yield each container in a piece of JSON, with each of its keys."""
    if isinstance(node, dict | list):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def change_document(members, rng):
    """Replace, move, repeat or drop a value."""
    document = json.loads(members["model.json"])
    everywhere = list(places(document))
    (parent, key), (other, other_key) = rng.choices(everywhere, k=2)
    alike = [p[k] for p, k in everywhere if k == key or type(p[k]) is type(parent[key])]
    match rng.randrange(6):
        case 0:
            del parent[key]
        case 1:
            parent[key] = json.loads(json.dumps(other[other_key]))
        case 2:
            parent[key] = json.loads(json.dumps(rng.choice(alike)))
        case 3 if isinstance(parent[key], int | float | list | str):
            parent[key] *= 2
        case _:
            parent[key] = rng.choice(VALUES)
    members["model.json"] = json.dumps(document).encode()


def change_array(members, rng):
    name = rng.choice(list(members)[1:])
    try:
        changed = rng.choice(ARRAY_CHANGES)(np.load(io.BytesIO(members[name])))
    except (TypeError, ValueError, IndexError):  # this change does not apply to this array
        changed = np.zeros(3)
    np.save(content := io.BytesIO(), changed)
    members[name] = content.getvalue()


def change_members(members, rng):
    """Drop, add or overwrite a member, or change its bytes under a correct checksum."""
    name, other = rng.choices(list(members), k=2)
    match rng.randrange(5):
        case 0:
            del members[name]
        case 1:
            members[rng.choice(["extra.npy", name])] = members[other]
        case _:
            members[name] = changed_bytes(members[name], rng)


def changed_bytes(content, rng):
    """Overwrite, insert or cut, often near the ends, where the headers are."""
    at = rng.choice([rng.randrange(len(content)), rng.randrange(128), -1 - rng.randrange(400)])
    new = rng.choice([rng.randbytes(1), b"9", b"\xff" * 4, b"\0" * 4, b"999999999", b""])
    return content[:at] + new + content[at:][rng.choice([len(new), len(new), 0, 1, len(content)]) :]


def damaged(case):
    """Return the bytes of a damaged file."""
    rng = random.Random(case)
    file = rng.choice(FILES)
    if rng.random() < 0.1:
        return changed_bytes(file.read_bytes(), rng)
    members = dict(members_of(file))
    for change in [change_document] * rng.choice([0, 0, 1, 1, 1, 2]) or [
        rng.choice([change_array, change_array, change_members])
    ]:
        change(members, rng)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def use(result):
    result.summary()
    result.get_prediction(result.grid(n=2)).summary_frame()
    _ = result.resid, result.hat_diag


def attempt(path):
    """Return the model or the refusal, and the seconds that it took."""
    start = time.process_time()
    try:
        result = ssanova.load(path)
    except ssanova.SSANOVAError as error:
        result = error
    return result, time.process_time() - start


def peak_memory(path):
    tracemalloc.start()
    try:
        attempt(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def outcome(path, and_use):
    """Return "opened", "refused", or what went wrong."""
    try:
        result, seconds = attempt(path)
    except Exception as error:
        return f"load raised {error!r:.150}"
    if seconds > MOST_SECONDS:
        return "load took too long"
    if isinstance(getattr(result, "__cause__", None), MemoryError) or (
        seconds > TRACED_SECONDS and peak_memory(path) > MOST_BYTES
    ):
        return "load took too much memory"
    if isinstance(result, Exception):
        return "refused"
    try:
        if and_use:
            use(result)
    except ssanova.SSANOVAError:
        pass
    except Exception as error:
        return f"use raised {error!r:.150}"
    return "opened"


def run(cases, folder, and_use=False):
    """Yield each case with its outcome."""
    path = Path(folder) / "damaged.ssanova"
    for case in cases:
        with warnings.catch_warnings(action="ignore"):
            path.write_bytes(damaged(case))
            found = outcome(path, and_use)
        yield case, found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--use", action="store_true")
    options, counts = parser.parse_args(), Counter()
    cases = range(options.first, options.first + options.cases)
    with tempfile.TemporaryDirectory() as folder:
        for case, found in run(cases, folder, options.use):
            faulthandler.dump_traceback_later(60, exit=True)  # shows where a hang is
            if case % 1000 == 999:
                print(f"before case {case}: {dict(counts)}", flush=True)
            is_sound = found in ("opened", "refused")
            counts[found if is_sound else "failed"] += 1
            if not is_sound:
                print(f"case {case}: {found}", flush=True)
    print(dict(counts))
    return bool(counts["failed"])


if __name__ == "__main__":
    raise SystemExit(main())
