"""scikit-learn estimators that take a formula. They need the extra `gplsiam[sklearn]`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.expressions.named import modules_by_name, modules_found
from gplsiam.data.table import Table
from gplsiam.discovery.discover import discover
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.formula.tokens import right_side
from gplsiam.model import gam

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "gplsiam.sklearn needs scikit-learn: pip install 'gplsiam[sklearn]'"
    ) from error

__all__ = ["DiscoveringRegressor", "GPLSIAMClassifier", "GPLSIAMRegressor"]

_TARGET = "target_"


class _Estimator(BaseEstimator):
    formula: str | Sequence[str] | None
    link: str | None
    method: str
    context: Mapping[str, Any] | None

    dispersion: str | None
    select: bool
    gamma: float
    knots: Mapping[str, Any] | None
    offset: str | None
    seed: int

    def __sklearn_clone__(self) -> Self:
        """Share the values in `context`: a module cannot be copied, and a fit copies the rest."""
        params = self.get_params(deep=False)
        context = params.pop("context")
        own = {name: clone(value, safe=False) for name, value in params.items()}
        cloned = type(self)(**own, context=None if context is None else dict(context))
        if hasattr(self, "_metadata_request"):
            cloned._metadata_request = copy.deepcopy(self._metadata_request)
        return cloned

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        return state | {"context": self.context and modules_by_name(self.context)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        context = state["context"]
        super().__setstate__(state | {"context": context and modules_found(context)})

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """Keep a data frame with its dtypes; name the columns of an array x0, x1, ..."""
        if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return Table(X).data
        values = validate_data(self, X, reset=reset, ensure_min_samples=1 + reset)
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(values.shape[1])])
        return pd.DataFrame(values, columns=names)

    def _target(self, y: Any, **options: Any) -> Array:
        if y is None:
            raise GPLSIAMError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return column_or_1d(check_array(y, ensure_2d=False, input_name="y", **options), warn=True)

    def _fit(self, frame: pd.DataFrame, y: Array, family: Any, sample_weight: Any) -> Self:
        if len(y) != len(frame):
            raise GPLSIAMError(f"X has {len(frame)} rows but y has {len(y)}.")
        terms = " + ".join(f"`{name}`" for name in frame.columns if name != self.offset)
        first, *later = self.formula if isinstance(self.formula, list | tuple) else [self.formula]
        terms = terms if first is None else right_side(str(first))
        target = _TARGET + "_" * max(map(len, frame.columns), default=0) * (_TARGET in frame)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        formula = f"{target} ~ {terms}"
        self.results_ = self._fitter()(
            [formula, *later] if later else formula,
            frame.assign(**{target: y}),
            family,
            link=self.link,
            weights=weights,
            offset=self.offset,
            dispersion=self.dispersion,
            select=self.select,
            gamma=self.gamma,
            knots=self.knots,
            seed=self.seed,
            missing="raise",
            context=self.context or {},
            method=self.method,
        )
        return self

    def _fitter(self) -> Callable[..., Any]:
        return gam

    def _predict(self, X: Any) -> Array:
        check_is_fitted(self, "results_")
        # A fold that lacks a cell must still be scored, so such rows only give a warning.
        values = np.array(self.results_._predict_every_row(self._frame(X, reset=False)))
        if np.isnan(values).any():
            raise GPLSIAMError("X has NaN in a column that the formula uses. Impute it first.")
        return values


class GPLSIAMRegressor(RegressorMixin, _Estimator):
    """A GPLSIAM as a scikit-learn regressor, which predicts the mean.

    Parameters
    ----------
    formula : str, optional
        The terms, in the columns of X; an array's are `x0`, `x1`, ... Anything left of a `~` is
        replaced by y. By default every column is a linear term. A list has one for each predictor.
    family : str
        As for `gam`.
    link : str, optional
        By default the family's usual one.
    method : str
        `"scoring"` or `"paper"`.
    context : mapping, optional
        Variables and functions that the formula uses.
    dispersion, select, gamma, knots, offset, seed
        As for `gam`. The offset is a column of X.

    Attributes
    ----------
    results_ : GPLSIAMResults

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from gplsiam.datasets import simulate
    >>> data, truth = simulate("wave")
    >>> model = GPLSIAMRegressor("si(z1, z2, z3, z4, z5)")
    >>> bool(cross_val_score(model, data.drop(columns="y"), data["y"]).mean() > 0.7)
    True
    """

    def __init__(
        self,
        formula: str | Sequence[str] | None = None,
        *,
        family: Any = "gaussian",
        link: str | None = None,
        method: str = "scoring",
        context: Mapping[str, Any] | None = None,
        dispersion: str | None = None,
        select: bool = False,
        gamma: float = 1.0,
        knots: Mapping[str, Any] | None = None,
        offset: str | None = None,
        seed: int = 0,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.method = method
        self.context = context
        self.dispersion = dispersion
        self.select = select
        self.gamma = gamma
        self.knots = knots
        self.offset = offset
        self.seed = seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, with `sample_weight` as prior weights."""
        frame = self._frame(X, reset=True)
        return self._fit(frame, self._target(y, dtype=float), self.family, sample_weight)

    def predict(self, X: Any) -> Array:
        """Return the mean of each row."""
        return self._predict(X)


class DiscoveringRegressor(GPLSIAMRegressor):
    """A regressor whose terms `gplsiam.discover` chooses in each fit.

    Its parameters are those of `GPLSIAMRegressor`, and `formula` lists the candidates. The formula
    that was found is `results_.formula`.
    """

    def _fitter(self) -> Callable[..., Any]:
        return discover


class GPLSIAMClassifier(ClassifierMixin, _Estimator):
    """A binomial GPLSIAM as a scikit-learn classifier of two classes.

    Parameters
    ----------
    formula : str, optional
        As for `GPLSIAMRegressor`.
    link : str, optional
        By default the logit.
    method : str
        `"scoring"` or `"paper"`.
    context : mapping, optional
        Variables and functions for the formula.
    dispersion, select, gamma, knots, offset, seed
        As for `gam`. The offset is a column of X.

    Attributes
    ----------
    classes_ : array
        The two labels; the second is the event.
    results_ : GPLSIAMResults

    Examples
    --------
    >>> from gplsiam.datasets import simulate
    >>> data, truth = simulate("binary")
    >>> model = GPLSIAMClassifier(truth.formula).fit(data.drop(columns="y"), data["y"])
    >>> model.predict_proba(data.drop(columns="y")).shape
    (1000, 2)
    """

    def __init__(
        self,
        formula: str | Sequence[str] | None = None,
        *,
        link: str | None = None,
        method: str = "scoring",
        context: Mapping[str, Any] | None = None,
        dispersion: str | None = None,
        select: bool = False,
        gamma: float = 1.0,
        knots: Mapping[str, Any] | None = None,
        offset: str | None = None,
        seed: int = 0,
    ) -> None:
        self.formula = formula
        self.link = link
        self.method = method
        self.context = context
        self.dispersion = dispersion
        self.select = select
        self.gamma = gamma
        self.knots = knots
        self.offset = offset
        self.seed = seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, with `sample_weight` as numbers of trials."""
        frame = self._frame(X, reset=True)
        y = self._target(y, dtype=None)
        check_classification_targets(y)
        self.classes_, events = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise GPLSIAMError(
                f"Only binary classification is supported. y has {len(self.classes_)} class(es): "
                f"{listing(self.classes_.tolist())}."
            )
        weights = np.asarray(sample_weight)
        if weights.shape == y.shape and len(set(y[weights > 0])) == 1:
            raise GPLSIAMError("Only one class has rows with a positive sample_weight.")
        return self._fit(frame, events, "binomial", sample_weight)

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class, of shape (rows, 2)."""
        chance = np.clip(self._predict(X), 0, 1)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> Array:
        """Return the more probable class of each row."""
        chosen = self.predict_proba(X).argmax(axis=1)
        return self.classes_[chosen]
