"""Smoothing spline ANOVA as scikit-learn estimators."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ssanova._constraints.kinds import Bounds
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.distributions.table import as_distribution
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.table import as_family
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, listing

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted

    from ssanova.sklearn._estimator import BaseSSANOVA
    from ssanova.sklearn._labels import as_ratings, as_response, as_scores
except ImportError as error:
    raise ImportError(
        "ssanova.sklearn needs scikit-learn 1.6 or later. Install it with "
        "`pip install 'ssanova[sklearn]'`."
    ) from error

__all__ = ["SSANOVAClassifier", "SSANOVARegressor"]

_OF_THE_MODEL = "family", "variance", "varying", "constraints"


class SSANOVARegressor(RegressorMixin, BaseSSANOVA):
    """A smoothing spline ANOVA regression.

    Parameters
    ----------
    formula : str, optional
        Such as ``"s(age) * s(dose)"``; a response's name on the left is ignored. The columns of an
        array are ``x0``, ``x1``, ... By default there is a spline in each numeric column and a
        random effect for each factor.
    family : str or statsmodels family
        As for `ssanova.SSANOVA`, without "cox", "hazard" and "multinomial".
    variance : str, optional
        A formula such as ``"~ s(age)"`` for the logarithm of a Gaussian error variance.
    varying : mapping, optional
        A formula for any other parameter of the family, as in ``{"scale": "~ s(age)"}``.
    constraints : sequence
        Shapes and bounds, as for `ssanova.SSANOVA`.
    method : {"reml", "gml", "gcv", "ml", "ubre"}
        The criterion that chooses the smoothing parameters.
    alpha : float
        Multiplies tr A in GCV. No other method uses it.
    engine : {"auto", "exact", "lowrank"}
        "auto" takes the cheaper.
    smoothing : float, sequence or mapping, optional
        Fixed smoothing parameters, as for `ssanova.SSANOVA.fit`.
    context : mapping, optional
        Functions and constants for the formula.

    Attributes
    ----------
    result_ : SSANOVAResults
        The fit, with its tests, effects and plots.
    formula_ : str
        The formula that was fitted.

    Examples
    --------
    >>> import ssanova.sklearn
    >>> data = ssanova.datasets.load_interaction()
    >>> X, y = data[["x2", "x3"]], data.y
    >>> estimator = ssanova.sklearn.SSANOVARegressor().fit(X, y)
    >>> predicted = estimator.predict(X)
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: Any = "gaussian",
        variance: str | None = None,
        varying: Mapping[str, str] | None = None,
        constraints: Sequence[Any] = (),
        method: str = "reml",
        alpha: float = 1.0,
        engine: str = "auto",
        smoothing: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, method, alpha, engine, smoothing, context)
        self.family = family
        self.variance = variance
        self.varying = varying
        self.constraints = constraints

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the smoothing parameters and fit.

        Parameters
        ----------
        X : array_like or DataFrame
            The inputs, with a row for each observation.
        y : array_like
            The responses.
        sample_weight : float or array_like, optional
            A row's error variance is inverse to its weight.

        Examples
        --------
        >>> import ssanova.sklearn
        >>> data = ssanova.datasets.load_interaction()
        >>> X, y = data[["x2", "x3"]], data.y
        >>> ssanova.sklearn.SSANOVARegressor().fit(X, y).formula_
        '~ s(x2) + s(x3)'
        """
        with self._fitting():
            distribution = as_distribution(self.family, bool(self.varying), False)
            if isinstance(distribution, Multinomial):
                raise SSANOVAError("For classes, use SSANOVAClassifier(route='multinomial').")
            family = None if distribution else as_family(self.family)
            if family and family.is_rate:
                raise SSANOVAError(
                    f"SSANOVARegressor does not support the {family.name} family, because its y "
                    "cannot hold both times and events. Use ssanova.SSANOVA, with a formula such "
                    "as 'Surv(time, event) ~ s(x)'."
                )
            ratings = as_ratings(y) if isinstance(family, Ordinal) else None
            rows = self._training(X, y if ratings is None else ratings.codes, sample_weight)
            model = {name: getattr(self, name) for name in _OF_THE_MODEL}
            self.result_ = self._fit(rows, as_response(rows.y, ratings), **model)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the estimated mean at each row, and if asked its standard error.

        Parameters
        ----------
        X : array_like or DataFrame
            New inputs, with the columns that `fit` was given.
        return_std : bool
            Whether to return the standard errors of the means too.

        Examples
        --------
        >>> import ssanova.sklearn
        >>> data = ssanova.datasets.load_interaction()
        >>> X, y = data[["x2", "x3"]], data.y
        >>> estimator = ssanova.sklearn.SSANOVARegressor("s(x2) * s(x3)").fit(X, y)
        >>> mean, se = estimator.predict(X, return_std=True)
        """
        frame = self._new(X)
        if not return_std:
            return self.result_.predict(frame).to_numpy(copy=True)
        found = self.result_.get_prediction(frame)
        return found.predicted_mean.to_numpy(copy=True), found.se_mean.to_numpy(copy=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R².

        Parameters
        ----------
        X : array_like or DataFrame
            Inputs, with the columns that `fit` was given.
        y : array_like
            Their responses. Labels count as the scores whose mean `predict` gives.
        sample_weight : array_like, optional
            The weight of each row in the sums of squares.

        Examples
        --------
        >>> import ssanova.sklearn
        >>> data = ssanova.datasets.load_interaction()
        >>> X, y = data[["x2", "x3"]], data.y
        >>> ssanova.sklearn.SSANOVARegressor().fit(X, y).score(X, y) > 0
        True
        """
        check_is_fitted(self)
        return super().score(X, as_scores(y, self.result_), sample_weight)


class SSANOVAClassifier(ClassifierMixin, BaseSSANOVA):
    """Class probabilities that are smooth in the inputs.

    With more than two classes each is fitted against the rest, unless the route is "multinomial".

    Parameters
    ----------
    formula : str, optional
        As for `SSANOVARegressor`.
    route : {"logit", "bounded", "multinomial"}
        A spline for the log odds; Villalobos and Wahba's (1985) least-squares spline for the
        probability itself, held in [0, 1]; or one model of all the classes' log odds.
    priors : array_like or mapping, optional
        The classes' shares of the population, in the order of ``classes_`` or by label, if the
        training set does not reflect them.
    method : {"reml", "gml", "gcv", "ml", "ubre"}
        The criterion that chooses the smoothing parameters.
    alpha : float
        Multiplies tr A in GCV. No other method uses it.
    engine : {"auto", "exact", "lowrank"}
        "auto" takes the cheaper.
    smoothing : float, sequence or mapping, optional
        Fixed smoothing parameters, as for `ssanova.SSANOVA.fit`.
    context : mapping, optional
        Functions and constants for the formula.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    results_ : list of SSANOVAResults
        The fit for the second of two classes, or for each of more; or the one multinomial fit.
    class_shares_, priors_ : ndarray
        The classes' weighted shares of the training set, and of the population.
    formula_ : str
        The formula that was fitted.

    Examples
    --------
    >>> import ssanova.sklearn
    >>> data = ssanova.datasets.load_interaction()
    >>> X, y = data[["x2", "x3"]], data.y > 12
    >>> estimator = ssanova.sklearn.SSANOVAClassifier().fit(X, y)
    >>> predicted = estimator.predict(X)
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        route: str = "logit",
        priors: Any = None,
        method: str = "reml",
        alpha: float = 1.0,
        engine: str = "auto",
        smoothing: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, method, alpha, engine, smoothing, context)
        self.route = route
        self.priors = priors

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the smoothing parameters and fit.

        Parameters
        ----------
        X : array_like or DataFrame
            The inputs, with a row for each observation.
        y : array_like
            The labels, of any type.
        sample_weight : float or array_like, optional
            The weight of each row.

        Examples
        --------
        >>> import ssanova.sklearn
        >>> data = ssanova.datasets.load_interaction()
        >>> X, y = data[["x2", "x3"]], data.y > 12
        >>> ssanova.sklearn.SSANOVAClassifier().fit(X, y).classes_.tolist()
        [False, True]
        """
        with self._fitting():
            self._fit_classes(X, y, sample_weight)
        return self

    def _fit_classes(self, X: Any, y: Any, sample_weight: Any) -> None:
        """Fit all the classes at once, or the indicator of each; of two, only the second's."""
        route = choose("route", self.route, ["logit", "bounded", "multinomial"])
        rows = self._training(X, y, sample_weight)
        frame, y, weights = rows.X, rows.y, rows.weights
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise SSANOVAError(f"y has only one class, {listing(self.classes_.tolist())}.")
        self.class_shares_ = np.bincount(codes, weights) / weights.sum()
        self.priors_ = self.class_shares_ if self.priors is None else self._checked_priors()
        if route == "multinomial":
            labels = pd.Categorical.from_codes(codes, self.classes_.tolist())
            self.results_ = [self._fit(rows, labels, family="multinomial")]
            return
        model = {"family": "binomial"} if route == "logit" else {"constraints": self._bounds(frame)}
        fitted = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        self.results_ = [self._fit(rows, 1.0 * (codes == k), **model) for k in fitted]

    def _bounds(self, frame: pd.DataFrame) -> Bounds:
        """Return the constraint that keeps a probability in [0, 1].

        With one or two inputs it holds everywhere. With more, most of their box is far from any
        data, and bounds there would flatten the fit, so it holds only at the rows.
        """
        if self._searched(self.formula_, list(frame.columns)):
            raise SSANOVAError("auto() does not support route='bounded'. Use another route.")
        schema = self._schema(self.formula_, list(frame.columns))
        return Bounds(0, 1, at=None if len(schema.columns()) <= 2 else frame)

    def _checked_priors(self) -> Array:
        """Return ``priors`` in the order of ``classes_``."""
        given, classes = self.priors, self.classes_.tolist()
        if isinstance(given, Mapping | pd.Series):
            given = [given.get(label, np.nan) for label in classes]
        try:
            priors = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            priors = np.array(np.nan)
        has_all = priors.shape == (len(classes),)
        if not (has_all and priors.min() > 0 and np.isclose(priors.sum(), 1)):
            raise SSANOVAError(
                f"priors must be positive shares that sum to 1, one for each of {listing(classes)}."
            )
        return priors

    def predict_proba(self, X: Any) -> Array:
        """Return each class's probability, (rows, classes).

        The fitted probabilities h_k hold at the training shares w_k. At the priors q_k they are
        proportional to h_k q_k / w_k (Villalobos and Wahba, section 4).

        Parameters
        ----------
        X : array_like or DataFrame
            New inputs, with the columns that `fit` was given.

        Examples
        --------
        >>> import ssanova.sklearn
        >>> data = ssanova.datasets.load_interaction()
        >>> X, y = data[["x2", "x3"]], data.y > 12
        >>> ssanova.sklearn.SSANOVAClassifier().fit(X, y).predict_proba(X).shape
        (400, 2)
        """
        frame = self._new(X)
        if self.results_[0]._fitted.joint:
            h = self.results_[0].predict_proba(frame).to_numpy()
        else:
            h = np.clip(np.column_stack([result.predict(frame) for result in self.results_]), 0, 1)
        if h.shape[1] == 1:
            h = np.hstack([1 - h, h])
        p = np.where(h.any(axis=1, keepdims=True), h / self.class_shares_, 1) * self.priors_
        return p / p.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Array:
        """Return the most probable class of each row.

        Parameters
        ----------
        X : array_like or DataFrame
            New inputs, with the columns that `fit` was given.

        Examples
        --------
        >>> import ssanova.sklearn
        >>> data = ssanova.datasets.load_interaction()
        >>> X, y = data[["x2", "x3"]], data.y > 12
        >>> labels = ssanova.sklearn.SSANOVAClassifier().fit(X, y).predict(X)
        """
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]
