"""Estimate the parameters that spaces have of their own, such as the range of a process.

Each changes a kernel, so every trial is a whole fit. A range and a variance can nearly stand in for
each other (Zhang, 2004), so the fit hardly depends on the range once θ is chosen for it. A sample
of the rows therefore serves, if it shows the process well.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from ssanova._data.summary import summary_of, thinned
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._likelihoods.likelihood import needs_all_rows
from ssanova._messages import SSANOVAError, advance
from ssanova._spaces.space import Tunable, Tuning

Fitter = Callable[[Sequence[Dataset]], Sequence[Estimate]]

_ALL_ROWS, _FEWEST_ROWS = 2_500, 1_200  # up to which all are used, and otherwise the first sample
_ENOUGH_DF = 30  # of a process in a sample; with fewer, more rows are needed, and are cheap to fit
_PRECISION = 0.18  # of the logarithm, which is less than its usual standard error
_FAILED = 1e100  # the loss of a trial that has no fit, which the search needs to be finite


def tunable(design: Design) -> list[int]:
    """Return the marginals whose space has a parameter that is estimated."""
    spaces = enumerate(marginal.space for marginal in design.marginals)
    return [index for index, space in spaces if isinstance(space, Tunable) and space.tuning]


def _with_space(data: Dataset, index: int, value: float, tuning: Tuning) -> Dataset:
    marginals = list(data.design.marginals)
    space = cast(Tunable, marginals[index].space).tuned(value, tuning)
    marginals[index] = replace(marginals[index], space=space)
    return replace(data, design=replace(data.design, marginals=tuple(marginals)))


def _samples(sets: Sequence[Dataset], settings: Settings) -> Iterator[list[Dataset]]:
    """Yield the same designs with ever more of the rows, unless each row needs the others."""
    data, sample = sets[0], sets[0].summary.sample
    if needs_all_rows(settings.likelihood) or sample.operator is not None or data.n <= _ALL_ROWS:
        return
    for size in _FEWEST_ROWS, 4 * _FEWEST_ROWS:
        if 2 * size < data.n:
            rows = thinned(sample, data.summary.extent, size / len(sample))
            yield [replace(each, source=rows, summary=summary_of(rows)) for each in sets]


def _deviance(estimate: Estimate, settings: Settings) -> float:
    """Return the criterion of a fit, on the scale of -2 log likelihood."""
    search, score = settings.search, float(estimate.scores[-1])
    is_variance = search.method == "gcv" or (estimate.likelihood.is_quadratic and not search.scale)
    return float(estimate.n * (np.log(score) if is_variance else score))


def _profiled(
    sets: Sequence[Dataset], k: int, index: int, fit: Fitter, settings: Settings
) -> tuple[float, Tuning]:
    """Return the best value for one marginal of the k-th design, and the values that were tried."""
    from scipy.optimize import minimize_scalar

    space, found = cast(Tunable, sets[k].design.marginals[index].space), dict[float, float]()
    tuning, start = cast(Tuning, space.tuning), float(np.log(space.parameter[1]))

    def loss(x: float) -> float:
        advance(space.parameter[0])
        trial = [*sets[:k], _with_space(sets[k], index, float(np.exp(x)), tuning), *sets[k + 1 :]]
        with suppress(np.linalg.LinAlgError, SSANOVAError):
            found[x] = _deviance(fit(trial)[0], settings)
        return found.get(x, _FAILED)

    bounds = np.log([tuning.lower, tuning.upper])
    minimize_scalar(loss, bounds=bounds, options={"xatol": _PRECISION})
    loss(bounds[1])  # towards which the likelihood may be flat
    if not found:
        return space.parameter[1], tuning
    places, losses = np.array(sorted(found.items())).T
    best = places[losses.argmin()] if np.ptp(losses) > 1e-3 else start
    return float(np.exp(best)), replace(tuning, tried=places, excess=losses - losses.min())


def _shows_process(sets: Sequence[Dataset], k: int, index: int, fit: Fitter) -> bool:
    """Whether some rows give one marginal of the k-th design enough degrees of freedom."""
    with suppress(np.linalg.LinAlgError, SSANOVAError):
        uses = [index in part.marginals for part in sets[k].design.subspaces]
        return bool(fit(sets)[k].edf[uses].sum() > _ENOUGH_DF)
    return False


def tuned(
    sets: Sequence[Dataset], settings: Settings, fit: Fitter, needs_all: bool = False
) -> list[Dataset]:
    """Return the data sets of one model, with the parameters of their spaces estimated in turn.

    No sample serves for a fit that ``needs_all`` the rows.
    """
    sets = list(sets)
    for k, index in [(k, i) for k, data in enumerate(sets) for i in tunable(data.design)]:
        samples = () if needs_all else _samples(sets, settings)
        enough = (some for some in samples if _shows_process(some, k, index, fit))
        found = _profiled(next(enough, sets), k, index, fit, settings)
        sets[k] = _with_space(sets[k], index, *found)
    return sets
