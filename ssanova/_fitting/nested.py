"""Fit a model again by ML, without some of its terms."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._fitting.estimate import Settings
from ssanova._fitting.estimator import Estimator
from ssanova._fitting.joint.fit import JointPlan
from ssanova._fitting.marginal_likelihood import maximum
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._messages import SSANOVAError


@dataclass(frozen=True)
class NestedModels:
    """The models that lack some terms of the predictor ``k``.

    The ``sets`` are the same rows with each predictor's design. The ``settings`` are the first's.
    """

    sets: tuple[Dataset, ...]
    settings: Settings
    distribution: Distribution | None
    k: int

    def _settings(self, dropped: Collection[str], freed: Collection[str]) -> Settings:
        terms = ["" if self.k else part.term for part in self.sets[0].design.subspaces]
        settings, kept = self.settings, ~np.isin(terms, [*dropped])
        fixed = np.where(np.isin(terms, [*freed]), np.nan, settings.search.fixed)[kept]
        search = settings.search.by_likelihood("ml", settings.likelihood.family.scale)
        search = replace(search, fixed=fixed, start=np.full(len(fixed), np.nan))
        return replace(settings, search=search, ranks=settings.ranks[kept], constraints=())

    def loglik(self, dropped: Collection[str], freed: Collection[str]) -> tuple[float, bool]:
        """Return the marginal log likelihood without some terms, and whether its search converged.

        The ``freed`` terms lose any θ that the caller gave. The result is NaN if there is no fit.
        """
        settings, sets = self._settings(dropped, freed), [*self.sets]
        sets[self.k] = sets[self.k].with_design(sets[self.k].design.without(dropped))
        try:
            with sets[0].for_many_passes() as data:
                if self.distribution:
                    likelihood = JointLikelihood.of(self.distribution, data, "the response")
                    joint = JointPlan(likelihood, [data, *sets[1:]], settings).estimate()
                    estimate = joint.predictors[0][0]
                else:
                    estimate = Estimator(data, settings).estimate()
                return maximum(estimate, data, settings.search), estimate.converged
        except SSANOVAError:
            return np.nan, False
