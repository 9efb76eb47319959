"""Seeded constraints for the designs of `random_designs.py`."""

import re

import numpy as np

from ssanova import Bounds, Concave, Convex, Monotone


def random_constraints(seed, formula, data):
    """Return one or two constraints, which the data break badly, mildly or not at all, by chance.

    A constant meets them all, so they are feasible in any model with an intercept.
    """
    rng = np.random.default_rng([seed, 1])
    columns = sorted(set(re.findall(r"\b(?:x\d|z)\b", formula)))
    kinds = rng.choice(["bounds", "monotone", "curvature"], rng.choice([1, 1, 2]), replace=False)
    constraints = []
    for kind in kinds:
        at = data if rng.random() < 0.25 else None
        column, upwards = str(rng.choice(columns)), bool(rng.random() < 0.5)
        if kind == "bounds":
            share = rng.choice([0.0, 0.1, 0.4])  # of the responses that lie beyond each bound
            lower, upper = map(float, np.quantile(data["y"], [share, 1 - share]))
            sides = [(lower, None), (None, upper), (lower, upper)]
            constraints.append(Bounds(*sides[rng.integers(3)], at=at))
        elif kind == "monotone":
            constraints.append(Monotone(column, upwards, at=at))
        else:
            constraints.append((Convex if upwards else Concave)(column, at=at))
    return constraints
