"""The base of the estimators, which turns scikit-learn's arguments into those of `SSANOVA`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from ssanova._data.schema import Schema
from ssanova._data.tables.frames import as_table, header_of, incomplete, select
from ssanova._data.variables.across_rows import stand_ins
from ssanova._data.variables.variable import ARGUMENTS, RESPONSE
from ssanova._formula.dots import without_dots
from ssanova._formula.expressions import is_name
from ssanova._formula.formulas import Formulas
from ssanova._formula.headers import no_column
from ssanova._formula.names import from_tilde
from ssanova._formula.parser import has_two_sides, parse
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions.evaluation import classes_of
from ssanova._inference.predictions.explanation import variances_by_input
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing
from ssanova._model.model import SSANOVA
from ssanova._results.results import SSANOVAResults
from ssanova._spaces.table import LATER_CALLS
from ssanova.sklearn._additive import additive_formula
from ssanova.sklearn._training import Training


def _right_side(formula: str) -> str:
    """Drop the name of the response, which scikit-learn passes as y."""
    if isinstance(formula, str) and not has_two_sides(formula):
        return f"~ {formula}"
    response = parse(without_dots(formula, lambda: [RESPONSE]), LATER_CALLS).response
    if len(response) > 1 or not all(map(is_name, response)):
        raise SSANOVAError(
            "The response is the y given to fit(), so the formula cannot transform it. Leave out "
            "the left side, and use sklearn.compose.TransformedTargetRegressor."
        )
    return from_tilde(formula) if response else formula


def _input_name(header: str, headers: Sequence[str]) -> str:
    """Return a header, with underscores added if y or the weights join the frame by that name."""
    name = header
    while header in ARGUMENTS and name in headers:
        name += "_"
    return name


def _weights(sample_weight: Any, rows: int) -> Array:
    """Return ``sample_weight`` as one weight for each row."""
    if sample_weight is None:
        return np.ones(rows)
    if isinstance(sample_weight, Real):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise SSANOVAError(f"sample_weight must have shape ({rows},), not {weights.shape}.")
    if weights.min() < 0 or not weights.any():
        raise SSANOVAError("Sample weights must not be negative, nor all be zero.")
    return weights


def _variances(fitted: FittedModel) -> pd.Series:
    """Return the variance that each column gives f. The columns of a curve share theirs equally."""
    data = fitted.population("feature_importances_")
    found = variances_by_input(fitted.estimate.posterior, fitted.averages or (), data)
    for curve in (v for v in fitted.design.schema.variables.values() if v.inputs != v.columns):
        share = found.get(curve.inputs[0], 0.0) / len(curve.columns)
        found = found.add(pd.Series(share, curve.columns), fill_value=0.0)
    return found


class BaseSSANOVA(BaseEstimator):
    """What the two estimators share: reading X, and calling `SSANOVA`."""

    def __init__(
        self,
        formula: str | None,
        method: str,
        alpha: float,
        engine: str,
        smoothing: Any,
        context: Mapping[str, Any] | None,
    ) -> None:
        # scikit-learn reads the parameters from a subclass's own signature, so each lists them all.
        self.formula, self.context = formula, context
        self.method, self.alpha, self.engine, self.smoothing = method, alpha, engine, smoothing

    def __sklearn_clone__(self) -> Self:
        """Share the context, which may hold modules and other things that cannot be copied."""
        bare = copy(self)
        bare.context = None
        clone = super(BaseSSANOVA, bare).__sklearn_clone__()
        clone.context = self.context
        return clone

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = "auto(" in str(self.formula)
        return tags

    @property
    def feature_importances_(self) -> Array:
        """Each column's share of the variances, over the rows, of what `explain` gives them."""
        check_is_fitted(self)
        headers = self._headers(self.n_features_in_)
        results = getattr(self, "results_", None) or [self.result_]
        fits = [r._fitted for r in results]
        fits += fits[0].others if classes_of(fits[0]) else ()
        found = pd.concat(map(_variances, fits), axis=1).sum(axis=1)
        found = found.reindex([_input_name(name, headers) for name in headers], fill_value=0.0)
        return found.to_numpy() / (found.sum() or 1.0)

    def _headers(self, width: int) -> list[str]:
        """Return the names of the columns of X, which for an array are x0, x1 and so on."""
        return list(getattr(self, "feature_names_in_", [f"x{i}" for i in range(width)]))

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Leave the estimator unfitted if the enclosed fit fails."""
        try:
            yield
        except BaseException:
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            raise

    def _formulas(self, formula: str, names: Sequence[str]) -> Formulas:
        """Read the formula, and those of any other predictors."""
        variance, varying = (getattr(self, name, None) for name in ("variance", "varying"))
        return Formulas.of(formula, variance, varying, False, names, (), self.context or {})

    def _schema(self, formula: str, names: Sequence[str]) -> Schema:
        """Find the columns that the written terms read."""
        schema = Schema.of(self._formulas(formula, names).joined, names, dict(self.context or {}))
        if schema.histories:
            raise SSANOVAError(
                "lags() reads other rows, which these estimators may shuffle or drop. Use SSANOVA, "
                "or make a column of each lag and pass those to signal()."
            )
        return schema

    def _searched(self, formula: str | None, names: Sequence[str]) -> list[str]:
        """Return the columns of any ``auto()``, which takes them as they come."""
        formulas = () if formula is None else self._formulas(formula, names)
        return [name for each in formulas if each.automatic for name in each.automatic.columns]

    def _frame(self, X: Any, formula: str | None, reset: bool) -> pd.DataFrame:
        """Return the columns that the formula reads, under the names of the fit.

        They must be complete, but for those of ``auto()``. A frame keeps its dates and factors.
        """
        if is_frame := hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            unread = {} if self.formula is None else {"dtype": None, "ensure_all_finite": False}
            X = validate_data(self, X, reset=reset, ensure_min_samples=2 if reset else 1, **unread)
        headers = self._headers(X.shape[1])
        names = [_input_name(header, headers) for header in headers]
        written = names if formula is None else self._schema(formula, names).columns()
        used = [*dict.fromkeys([*written, *self._searched(formula, names)])]
        places = {name: i for i, name in enumerate(names)}
        if unknown := [name for name in used if name not in places]:
            raise no_column(unknown[0], names)
        positions = [places[name] for name in used]
        if not is_frame:
            values = X[:, positions].astype(object) if X.dtype.kind in "SU" else X[:, positions]
            is_odd = values.dtype == object and not all(map(pd.api.types.is_scalar, values.flat))
            if used and (written == used or is_odd):  # as auto() takes text and missing values too
                values = check_array(values, input_name="X")
            frame = pd.DataFrame(values, columns=used).infer_objects()
        elif isinstance(X := as_table(X), pd.DataFrame):
            frame = select(X.set_axis(names, axis=1), used)
        else:
            header = header_of(X)
            frame = select(X, [header[i] for i in positions]).set_axis(used, axis=1)
        if absent := [name for name in written if incomplete(frame[[name]]).any()]:
            raise SSANOVAError(f"Input X contains NaN in {listing(absent)}. Impute it first.")
        return frame

    def _require_rowwise(self, formula: str, frame: pd.DataFrame) -> None:
        """Refuse an expression such as a lag, whose values change when rows are dropped."""
        schema = self._schema(formula, list(frame.columns))
        if across := stand_ins(schema.variables.values(), frame, schema.context)[1]:
            raise SSANOVAError(
                f"{next(iter(across))} depends on the other rows, and copies and rows of no weight "
                "are dropped. Compute it as a column of X first."
            )

    def _training(self, X: Any, y: Any, sample_weight: Any) -> Training:
        """Check the arguments of ``fit``, set ``formula_``, and return the rows to fit."""
        if y is None:
            raise SSANOVAError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        formula = None if self.formula is None else _right_side(self.formula)
        given, y = self._frame(X, formula, reset=True), column_or_1d(y, warn=True)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(given, y)
        rows = Training.of(given, y, _weights(sample_weight, len(y)))
        if formula is not None and len(rows.y) < len(y):
            self._require_rowwise(formula, given)
        self.formula_ = formula or additive_formula(rows.X)
        return rows

    def _fit(self, rows: Training, y: Any, **model: Any) -> SSANOVAResults:
        """Fit one response to the rows. ``model`` holds further arguments of `SSANOVA`."""
        alpha = self.alpha if str(self.method).lower() == "gcv" else 1.0
        result = SSANOVA(
            self.formula_, rows.X, response=y, weights=rows.weights, context=self.context, **model
        ).fit(self.method, alpha=alpha, engine=self.engine, smoothing=self.smoothing)
        return rows.in_given_order(result)

    def _new(self, X: Any) -> pd.DataFrame:
        """Return the columns of new data that the fitted formula reads."""
        check_is_fitted(self)
        return self._frame(X, self.formula_, reset=False)
