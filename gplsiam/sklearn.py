"""scikit-learn estimators that take a formula. They need the extra `gplsiam[sklearn]`."""

import copy
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.stand_ins import is_text
from gplsiam.data.expressions.named import modules_by_name, modules_found
from gplsiam.data.expressions.surv import surv, with_ties
from gplsiam.data.frame import Frame
from gplsiam.data.survey import SurveyDesign
from gplsiam.data.table import Table
from gplsiam.discovery.discover import discover
from gplsiam.discovery.task import is_id
from gplsiam.errors import GPLSIAMError, check_choice, listing
from gplsiam.families.survival.risk_sets import RiskSets
from gplsiam.formula.tokens import right_side
from gplsiam.inference.survival.cox_checks import concordance
from gplsiam.model import gam
from gplsiam.storage.privacy import holds_table

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "gplsiam.sklearn needs scikit-learn: pip install 'gplsiam[sklearn]'"
    ) from error

__all__ = ["DiscoveringClassifier", "DiscoveringRegressor", "GPLSIAMClassifier", "GPLSIAMRegressor"]

_TARGET = "target_"
_TOLD_APART = 0.9  # of the distinct rows
_NOT_OF_GAM = ("formula", "context", "extrapolate")
_NAMING_COLUMNS = ("offset", "time", "series", "ar_start", "groups")
_OF_DESIGN = ("weights", "strata", "clusters", "fpc", "replicates")


@dataclass(eq=False, repr=False)
class _Estimator(BaseEstimator):
    """Each field is a parameter. All but three are passed on to `gam` as they are."""

    formula: str | Sequence[str] | None = None
    _: KW_ONLY
    family: Any = "gaussian"
    link: str | None = None
    method: str = "scoring"
    context: Mapping[str, Any] | None = None
    missing: str = "indicate"
    dispersion: str | None = None
    select: bool = False
    gamma: float = 1.0
    knots: Mapping[str, Any] | None = None
    offset: str | None = None
    seed: int = 0
    rho: float | str | None = None
    ar_start: str | None = None
    time: str | None = None
    series: str | Sequence[str] | None = None
    freq: Any = None
    design: SurveyDesign | None = None
    cov_type: str = "nonrobust"
    groups: str | Sequence[str] | None = None
    maxlags: int | None = None
    start: Mapping[str, Any] | None = None
    maxiter: int | None = None
    tol: float | None = None
    extrapolate: str = "linear"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "indicate"
        return tags

    def __sklearn_clone__(self) -> Self:
        """Share the values in `context`: a module cannot be copied, and a fit copies the rest."""
        params = self.get_params(deep=False)
        context = params.pop("context")
        copies = {name: clone(value, safe=False) for name, value in params.items()}
        cloned = type(self)(**copies, context=None if context is None else dict(context))
        if hasattr(self, "_metadata_request"):
            cloned._metadata_request = copy.deepcopy(self._metadata_request)
        return cloned

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        context = self.context
        if context and "results_" in state:
            words = set(re.findall(r"\w+", str(self.get_params(deep=False) | {"context": None})))
            context = {name: value for name, value in context.items() if name in words}
            context = {k: v for k, v in context.items() if not holds_table(v, self.results_.nobs)}
        return state | {"context": context and modules_by_name(context)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        context = state["context"]
        super().__setstate__(state | {"context": context and modules_found(context)})

    @property
    def feature_importances_(self) -> Array:
        """The share of each column of X in `results_.importance()`; all zero if there is no term.

        A term's columns share it equally, and those of an index by their standardised weights.
        """
        check_is_fitted(self, "results_")
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(self.n_features_in_)])
        return np.asarray(self.results_._column_importances(list(names)))

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """Keep a data frame with its dtypes; name the columns of an array x0, x1, ..."""
        if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return Table(X).data
        values = validate_data(
            self, X, reset=reset, ensure_min_samples=1 + reset, ensure_all_finite="allow-nan"
        )
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(values.shape[1])])
        return pd.DataFrame(values, columns=names)

    def _target(self, y: Any, **options: Any) -> Array:
        if y is None:
            raise GPLSIAMError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return column_or_1d(check_array(y, ensure_2d=False, input_name="y", **options), warn=True)

    def _fit(self, frame: pd.DataFrame, y: Any, sample_weight: Any, event: Any = None) -> Self:
        if len(y) != len(frame):
            raise GPLSIAMError(f"X has {len(frame)} rows but y has {len(y)}.")
        check_choice("missing", self.missing, ("indicate", "raise"))
        terms = self._all(frame.drop(columns=list(self._set_aside()), errors="ignore"))
        first, *later = self.formula if isinstance(self.formula, list | tuple) else [self.formula]
        terms = terms if first is None else right_side(str(first))
        target = _TARGET + "_" * max(map(len, frame.columns), default=0) * (_TARGET in frame)
        added = {target: y} if event is None else {target: y, f"{target}event": event}
        formula = f"{target if event is None else 'Surv({}, {})'.format(*added)} ~ {terms}"
        options = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _NOT_OF_GAM}
        rows = frame.assign(**added)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if self._chooses:
            rows, weights = _counted_once(rows, weights)
        self.results_ = self._fitter()(
            [formula, *later] if later else formula,
            rows,
            weights=weights,
            context=self.context or {},
            **options,
        )
        self._floors = getattr(self.results_, "_floors", {})
        return self

    def _all(self, frame: pd.DataFrame) -> str:
        """Return the terms for no formula."""
        kept = {f"`{name}`": column for name, column in frame.items() if not is_id(column)}
        # Left to `missing=`, the flags would be free terms, which a few gaps send to infinity.
        gappy = (name for name, column in kept.items() if column.hasnans and not is_text(column))
        columns = [*kept, *(f"is.na({name})" for name in gappy if self.missing == "indicate")]
        return f"ridge({', '.join(columns)}, name='ridge')" if columns else "1"

    @property
    def _chooses(self) -> bool:
        """Whether the data decide on the model, for which it matters how many rows they are."""
        return self.formula is None and self._has_plain_rows

    @property
    def _has_plain_rows(self) -> bool:
        """Whether the rows have neither an order nor a design."""
        return self.time is None and self.rho is None and self.design is None

    def _set_aside(self) -> set[str]:
        """Return the columns of X that an option names, and that are so no terms by default."""
        named = [getattr(self, name) for name in _NAMING_COLUMNS]
        named += [getattr(self.design, name, None) for name in _OF_DESIGN]
        return {name for columns in named for name in np.ravel(columns) if isinstance(name, str)}

    def _fitter(self) -> Callable[..., Any]:
        return gam

    def _predict(self, X: Any, which: str = "mean") -> Array:
        check_is_fitted(self, "results_")
        # A fold that lacks a cell must still be scored, so such rows only give a warning.
        frame = self._frame(X, reset=False)
        if self.missing == "indicate":
            # A log has no value far below the rows that suggested it.
            floors = {name: floor for name, floor in self._floors.items() if name in frame}
            frame = frame.assign(
                **{name: frame[name].clip(floor) for name, floor in floors.items()}
            )
        values = np.array(self.results_._predict_every_row(frame, which, self.extrapolate))
        if np.isnan(values).any():
            raise GPLSIAMError(
                "X has NaN in a column that the formula uses, or lacks the rows that a window "
                "looks back to. Use missing='indicate'; for a series, use lags()."
            )
        return values


def _counted_once(rows: pd.DataFrame, weights: Any) -> tuple[pd.DataFrame, Array | None]:
    """Merge the copies of each row, and scale the weights to a mean of one.

    Neither a copy nor a larger weight is new evidence, and a model that took it so would fit noise.
    Equal rows are copies only if some measurement tells nearly all the others apart.
    """
    given = np.ones(len(rows)) if weights is None else check_array(weights, ensure_2d=False)
    if given.shape != (len(rows),) or (given < 0).any():
        raise GPLSIAMError("sample_weight needs one number for each row, and none below zero.")
    if not given.any():
        raise GPLSIAMError("Every sample_weight is zero.")
    rows, given = rows[given > 0], given[given > 0]
    codes = pd.factorize(pd.util.hash_pandas_object(rows, index=False))[0]
    if (rows.select_dtypes("floating").nunique() > _TOLD_APART * (codes.max() + 1)).any():
        rows, given = rows.iloc[np.unique(codes, return_index=True)[1]], np.bincount(codes, given)
    return rows, given / given.mean() if np.ptp(given) else None


def _time_and_event(y: Any) -> tuple[Array, Array] | None:
    """Read two columns, or scikit-survival's array of (event, time); None for any other y."""
    if names := getattr(getattr(y, "dtype", None), "names", None):
        return y[names[-1]], y[names[0]]
    if y is None or np.asarray(y).shape[1:] != (2,):
        return None
    time, event = np.asarray(y, float).T
    return time, event


@dataclass(eq=False, repr=False)
class GPLSIAMRegressor(RegressorMixin, _Estimator):
    """A GPLSIAM as a scikit-learn regressor, which predicts the mean.

    Parameters
    ----------
    formula : str, optional
        The terms, in the columns of X; an array's are `x0`, `x1`, ... Anything left of a `~` is
        replaced by y. By default every column is a shrunk linear term, in one `ridge()`. A list
        has one for each predictor.
    family : str
        As for `gam`. For times to an event, y has the two columns time and event, or is
        scikit-survival's array, and `score` is Harrell's C.
    context : mapping, optional
        Variables and functions that the formula uses.
    missing : str
        `"indicate"` gives a gap a level of its own, and reads a new level as a gap. `"raise"`
        refuses both.
    extrapolate : str
        As for `predict`: `"constant"` holds curves level beyond their training range.
    link, dispersion, select, gamma, knots, rho, freq, cov_type, maxlags
        As for `gam`.
    method, start, maxiter, tol, seed
        As for `gam`.
    offset, time, series, ar_start, groups, design
        As for `gam`. They name columns of X, which are then no terms by default.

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, with `sample_weight` as prior weights."""
        frame = self._frame(X, reset=True)
        if survival := _time_and_event(y):
            return self._fit(frame, survival[0], sample_weight, survival[1])
        return self._fit(frame, self._target(y, dtype=float), sample_weight)

    def predict(self, X: Any) -> Array:
        """Return the mean of each row; in a Cox model, its relative hazard."""
        return self._predict(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², or for times to an event Harrell's C within strata; NaN with no event."""
        if (survival := _time_and_event(y)) is None:
            return float(super().score(X, y, sample_weight))
        etas = self._predict(X, "linear")
        family, encoder = self.results_._joint.family, self.results_._record.encoder
        # Only rows of one stratum share a baseline, and so can be compared.
        strata = [each.source for each in encoder.others if each.role == "effect"]
        values = encoder.reader.read(Table(self._frame(X, reset=False)), strata, {}).by_source
        codes = [pd.factorize(value.column.values)[0] for value in values.values()]
        units = np.unique([np.zeros(len(etas)), *codes], axis=1, return_inverse=True)[1].ravel()
        columns = {
            "response": np.column_stack(list(surv(*survival).values())),
            "unit": units,
            "risk": etas if family.has_risk_sets else -etas,
            "weights": np.ones(len(etas))
            * (1 if sample_weight is None else np.ravel(sample_weight)),
        }
        rows = with_ties(Frame(len(etas), columns).take(np.argsort(units, kind="stable")))
        sets = RiskSets(rows, max(int(survival[1].max()), 1), False)
        return concordance(sets, rows["risk"], rows.weights)


@dataclass(eq=False, repr=False, kw_only=True)
class GPLSIAMClassifier(ClassifierMixin, _Estimator):
    """A GPLSIAM as a scikit-learn classifier.

    Its parameters are those of `GPLSIAMRegressor`.

    Parameters
    ----------
    family : str
        `"auto"` is `"binomial"` for two classes, and `"multinomial"` for more. Those of `"ordinal"`
        are in the order of an ordered categorical, or else sorted.

    Attributes
    ----------
    classes_ : array
        The labels, sorted. Of two, the second is the event.
    results_ : GPLSIAMResults

    Examples
    --------
    >>> from gplsiam.datasets import simulate
    >>> data, truth = simulate("binary")
    >>> model = GPLSIAMClassifier(truth.formula).fit(data.drop(columns="y"), data["y"])
    >>> model.predict_proba(data.drop(columns="y")).shape
    (1000, 2)
    """

    family: Any = "auto"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family not in ("binomial", "quasibinomial")
        return tags

    @property
    def _family(self) -> str:
        automatic = "multinomial" if len(self.classes_) > 2 else "binomial"
        return automatic if self.family == "auto" else str(self.family)

    def _fitter(self) -> Callable[..., Any]:
        fit = super()._fitter()
        return lambda *given, **options: fit(*given, **options | {"family": self._family})

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, with `sample_weight` as numbers of trials."""
        families = "auto", "binomial", "quasibinomial", "multinomial", "ordinal"
        check_choice("family", self.family, families)
        frame, order = self._frame(X, reset=True), getattr(y, "dtype", None)
        y = self._target(y, dtype=None)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        is_binary = self._family.endswith("binomial")
        if len(self.classes_) != 2 and is_binary:
            raise GPLSIAMError(
                f"Only binary classification is supported. y has {len(self.classes_)} class(es): "
                f"{listing(self.classes_.tolist())}. For more, use 'multinomial' or 'ordinal'."
            )
        weights = np.asarray(sample_weight)
        if weights.shape == y.shape and len(set(y[weights > 0])) == 1:
            raise GPLSIAMError("Only one class has rows with a positive sample_weight.")
        if is_binary:
            return self._fit(frame, codes, sample_weight)
        if self._family == "multinomial":
            return self._fit(frame, pd.Categorical.from_codes(codes, self.classes_), sample_weight)
        if not getattr(order, "ordered", False):
            if y.dtype.kind not in "biuf":
                raise GPLSIAMError("The labels of y have no order. Pass an ordered categorical.")
            order = pd.CategoricalDtype(self.classes_, ordered=True)
        return self._fit(frame, pd.Categorical(y, dtype=order), sample_weight)

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class, of shape (rows, classes)."""
        check_is_fitted(self, "results_")
        if not self.results_._joint.family.categories:
            chance = np.clip(self._predict(X), 0, 1)
            return np.column_stack([1 - chance, chance])
        chances = pd.DataFrame(
            self._predict(X, "probability"), columns=self.results_._joint.family.categories
        )
        return np.asarray(chances.reindex(columns=self.classes_, fill_value=0.0))

    def predict(self, X: Any) -> Array:
        """Return the most probable class of each row."""
        chosen = self.predict_proba(X).argmax(axis=1)
        return self.classes_[chosen]


@dataclass(eq=False, repr=False, kw_only=True)
class _Discovering(_Estimator):
    keep: str | None = None
    max_terms: int | None = None
    max_time: float | None = None

    def _all(self, frame: pd.DataFrame) -> str:
        return " + ".join(f"`{name}`" for name in frame.columns)

    @property
    def _chooses(self) -> bool:
        return self._has_plain_rows

    def _fitter(self) -> Callable[..., Any]:
        return discover


@dataclass(eq=False, repr=False)
class DiscoveringRegressor(GPLSIAMRegressor, _Discovering):
    """A regressor whose terms `gplsiam.discover` chooses in each fit.

    Its parameters are those of `GPLSIAMRegressor`, and `keep`, `max_terms` and `max_time`.
    `formula` lists the candidates, and the one that was found is `results_.formula`.
    """


@dataclass(eq=False, repr=False)
class DiscoveringClassifier(GPLSIAMClassifier, _Discovering):
    """The same for the classes of `GPLSIAMClassifier`."""
