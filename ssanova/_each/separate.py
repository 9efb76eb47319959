"""The model of `fit_each` for any one of its responses."""

import inspect
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssanova._data.intake import Table
from ssanova._design.observed import Observed
from ssanova._each.batches import BatchFitter
from ssanova._each.finding import Finding, overdispersion_of
from ssanova._each.responses import Responses
from ssanova._each.tier import Template
from ssanova._inference.estimates.hyperparameters import estimates_of
from ssanova._messages import SSANOVAError, SSANOVAWarning, suggestion
from ssanova._model.model import SSANOVA, InnerModel
from ssanova._results.results import SSANOVAResults

# The arguments that `fit_each` does not pass on, each with any hint.
_REFUSED = {
    "response": "",
    "operator": "",
    "callback": "",
    "offset": " Write offset(...) in the formula.",
}
_OF_ROWS = "weights", "sampling_weights", "missing", "context"  # which decide the usable rows


_quiet = partial(warnings.catch_warnings, action="ignore", category=SSANOVAWarning)


def _keywords(function: Any) -> set[str]:
    return {*inspect.signature(function).parameters} - {"self", "formula", "data", *_REFUSED}


def _right_side(formula: Any) -> Any:
    """Return a formula without a name that only stands for the response."""
    if not isinstance(formula, str) or not formula.partition("~")[1]:
        return formula
    left, _, right = formula.partition("~")
    if left.strip() and not left.strip().isidentifier():
        raise SSANOVAError(
            f"The responses of fit_each() are in responses=, so leave out {left.strip()!r}. "
            "Transform them first, and give any binomial trials as weights=."
        )
    return f"~{right}"


def _as_reason(error: Exception) -> str:
    """Return the message of one response's model, without the names that only that model has."""
    text = re.sub(r"^(The response (y|response=)|response=)", "It", str(error))
    return text.replace("or successes + failures", "or successes over the trials in weights=")


@dataclass(frozen=True)
class Separate:
    """Fits the responses one at a time, with the arguments ``of_model`` and ``of_fit``."""

    formula: str
    data: Any
    responses: Responses
    of_model: dict[str, Any]
    of_fit: dict[str, Any]

    @classmethod
    def of(
        cls, formula: str, data: Any, responses: Responses, options: dict[str, Any]
    ) -> "Separate":
        of_model, of_fit = _keywords(SSANOVA.__init__), _keywords(SSANOVA.fit)
        if unknown := options.keys() - of_model - of_fit:
            name = min(unknown)
            hint = _REFUSED.get(name, f" {suggestion(name, sorted(of_model | of_fit))}")
            raise SSANOVAError(f"fit_each() does not take {name}=.{hint}")
        given = ({k: v for k, v in options.items() if k in names} for names in (of_model, of_fit))
        return cls(_right_side(formula), data, responses, *given)

    def _stand_in(self, options: dict[str, Any]) -> SSANOVA:
        """Return the model of a response that lacks no value, and that most families can take."""
        response = np.linspace(0.1, 0.9, len(self.responses))
        return SSANOVA(self.formula, self.data, response=response, **options)

    @cached_property
    def rows(self) -> Observed:
        """The rows that have all their inputs and some weight, with the design of the formula."""
        return self._stand_in({k: v for k, v in self.of_model.items() if k in _OF_ROWS})._observed

    @property
    def table(self) -> Table:
        return self.rows.in_memory("fit_each()")

    @property
    def terms(self) -> list[str]:
        terms = self.rows.data.design.schema.formula.terms
        return [term.label for term in terms if "offset" not in term.kinds]

    def batch_fitter(self) -> BatchFitter | None:
        """Return what fits this model in batches, if anything can."""
        # An error that is not the stand-in's own comes again from each response's fit.
        with suppress(SSANOVAError), _quiet():
            if not self.of_fit and (model := self._stand_in(self.of_model))._is_plain:
                template = Template(model._observed, model._default_settings, model._facts)
                fitter = BatchFitter(template)
                return fitter if fitter.is_possible else None
        return None

    def result(self, position: int, kind: type[SSANOVA] = SSANOVA) -> SSANOVAResults:
        response = self.responses.column(position)
        model = kind(self.formula, self.data, response=response, **self.of_model)
        return model.fit(**self.of_fit)

    def finding(self, position: int) -> Finding:
        """Fit and test one response. Any error or warning becomes its reason."""
        try:
            with _quiet():
                result = self.result(position, InnerModel)
                tests, fitted = result.anova(), result._fitted
        except (SSANOVAError, np.linalg.LinAlgError) as error:
            return Finding(_as_reason(error), is_refused=True)
        estimate, dispersed = fitted.estimate, overdispersion_of(fitted)
        if fitted.joint or fitted.design.correlated:
            hyperparams = result.hyperparams["estimate"].to_dict()
        else:
            hyperparams = estimates_of(estimate, fitted.scale_is_known, fitted.observed("").data)
        return Finding(
            " ".join([*estimate.warnings, dispersed]).strip(),
            estimate.converged,
            {term: tuple(row) for term, *row in tests.itertuples()},
            hyperparams,
            fitted=fitted.bare(),
            is_overdispersed=bool(dispersed),
        )
