"""The two examples of Gu and Wahba (1988), as published and as seeded simulations.

Every frame has the inputs ``x1``, ``x2``, ..., the true function ``truth``, and the response
``y``, which is the truth plus Gaussian noise.
"""

from collections.abc import Callable
from importlib.resources import files

import numpy as np
import pandas as pd

from ssanova._arguments import generator, whole_number
from ssanova._linalg import Array

__all__ = ["load_additive", "load_interaction", "simulate_additive", "simulate_interaction"]


def load_additive() -> pd.DataFrame:
    """Return the 100 rows behind the paper's Table 1, regenerated from its recipe.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_additive()
    """
    return _load("gu_wahba_additive.csv")


def load_interaction() -> pd.DataFrame:
    """Return the 400 rows behind the paper's Table 2, regenerated from its recipe.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    """
    return _load("gu_wahba_interaction.csv")


def simulate_additive(n: int = 100, *, noise: float = 1.0, seed: int = 0) -> pd.DataFrame:
    """Simulate 10 sin(πx₂) + exp(3x₃) + 10⁶ x₄¹¹ (1 - x₄)⁶ + 10⁴ x₄³ (1 - x₄)¹⁰ on [0, 1]⁴.

    Parameters
    ----------
    n : int
        The number of rows, with independent uniform inputs. ``x1`` has no effect.
    noise : float
        The standard deviation of the errors.
    seed : int
        The same seed gives the same frame.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.simulate_additive(1_000, seed=1)
    """

    def truth(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
        bumps = 1e6 * x4**11 * (1 - x4) ** 6 + 1e4 * x4**3 * (1 - x4) ** 10
        return 10 * np.sin(np.pi * x2) + np.exp(3 * x3) + bumps

    return _simulate(truth, 4, n, noise, seed)


def simulate_interaction(n: int = 400, *, noise: float = 1.0, seed: int = 0) -> pd.DataFrame:
    """Simulate 10 sin(πx₂) + exp(3x₃) + 5 cos(2π(x₁ - x₂)) on [0, 1]³.

    Parameters
    ----------
    n : int
        The number of rows, with independent uniform inputs.
    noise : float
        The standard deviation of the errors.
    seed : int
        The same seed gives the same frame.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.simulate_interaction(1_000, seed=1)
    """

    def truth(x1: Array, x2: Array, x3: Array) -> Array:
        return 10 * np.sin(np.pi * x2) + np.exp(3 * x3) + 5 * np.cos(2 * np.pi * (x1 - x2))

    return _simulate(truth, 3, n, noise, seed)


def _load(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(name).open() as file:
        return pd.read_csv(file)


def _simulate(
    truth: Callable[..., Array], inputs: int, n: int, noise: float, seed: int
) -> pd.DataFrame:
    """Return n rows of uniform inputs, with the truth at each and the truth plus noise."""
    rng = generator(seed)
    columns = {f"x{i + 1}": rng.random(whole_number("n", n, 1)) for i in range(inputs)}
    columns["truth"] = truth(*columns.values())
    columns["y"] = columns["truth"] + noise * rng.standard_normal(n)
    return pd.DataFrame(columns, copy=False)
