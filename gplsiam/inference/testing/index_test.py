"""Score tests for any effect of an index's covariates, which allow for the search."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.predictor import evaluate_blocks, smooths
from gplsiam.inference.testing import wave_test
from gplsiam.inference.testing.score import Features, Scores, score_tests, strongest
from gplsiam.linalg.sphere import unit
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.variables.index import LIKELY

# Beside curves of the same covariates, waves near their axes are spanned and find nothing. Their
# share of the level then goes mostly to the plane and the quadratic surface, which have 1 each.
_WAVE_SHARE_BESIDE_CURVES = 0.15
_MOST_PRODUCTS = 120  # beyond this a quadratic test has little power, and a sum of squares more
_ROWS_PER_PRODUCT = 10  # with fewer the χ² approximation fails
_PRODUCT_REACH = 3.0  # standard deviations; a few far rows would spoil that approximation too
_ROWS_PER_SLOPE = 3
_LASSO_SHARE = 4.0  # a lasso expects single covariates to stand out


def index_scores(
    null: Estimate, source: Source, term: MovingTerm, direction: Array, robust: Sandwich | None
) -> list[Scores]:
    """Return the tests of a plane, a quadratic surface and waves, at a fit without the index.

    The fitted `direction` only helps to find the highest wave.
    """
    if (narrow := _narrowed(term)) is not None:
        along = narrow.index.whitening @ term.index.axes() @ direction
        return [
            *index_scores(null, source, narrow, unit(along[None] + TINY**0.25)[0], robust),
            *_sparse_scores(null, source, term, robust),
        ]
    n = term.group.n if term.group else null.n
    with one_blas_thread():
        frequencies = wave_test.promising_waves(null, source, term, direction)
        moments = source.reduce(partial(_weighted_moments, null, term))
        axes = _product_axes(moments, min(n / _ROWS_PER_PRODUCT, robust.df / 2 if robust else n))
        features = partial(_features, frequencies, axes)
        plane, surface, at_waves = score_tests(
            null, source, of_index(term, features), term, robust, _overlapping(null, term)
        )
    if len(at_waves.df):
        best = np.lexsort((-at_waves.statistics, at_waves.pvalues))[:1]
        pvalue = wave_test.pvalue_of_peak(
            at_waves.pvalues[best[0]], len(direction), _stretch(moments)
        )
        at_waves = Scores(at_waves.statistics[best], at_waves.df[best], np.array([pvalue]))
    return [plane, surface, at_waves]


def of_index(term: MovingTerm, features: Callable[[Array], list[Array]]) -> Features:
    """Make features from a function of the data of a term's learnt variable."""
    return partial(_of_index, term, features)


def _of_index(
    term: MovingTerm, features: Callable[[Array], list[Array]], frame: Frame
) -> list[Array]:
    stacks = features(term.index.bind(frame))
    return [stack * frame[term.multiplier] for stack in stacks] if term.multiplier else stacks


def surface_features(term: MovingTerm, n: int, frame: Frame) -> list[Array]:
    """Return the columns of a quadratic surface in the covariates, as `n` rows can support it."""
    narrowed = _narrowed(term) or term
    is_few = (narrowed.n_angles + 2) ** 2 / 2 <= min(n / _ROWS_PER_PRODUCT, _MOST_PRODUCTS)
    products = _products(
        None if is_few else np.eye(narrowed.n_angles + 1), narrowed.index.bind(frame)
    )
    return [products[None] * (frame[term.multiplier] if term.multiplier else 1)]


def index_shares(null: Estimate, term: MovingTerm) -> list[float]:
    """Return the share of the level that each of `index_scores` has."""
    shares = [1.0, 1.0, _WAVE_SHARE_BESIDE_CURVES if _overlapping(null, term) else 1.0]
    if _narrowed(term) is None or term.index.penalty == "smooth":
        return shares
    return [*shares, 1.0, 1.0, _LASSO_SHARE if term.index.penalty == "lasso" else 1.0]


def _narrowed(term: MovingTerm) -> MovingTerm | None:
    """Return an index of the few combinations that a penalty favours, if it has many more.

    They do not depend on the response, so the test keeps its size however many weights there are.
    """
    if not term.index.penalty or term.n_angles < LIKELY:
        return None
    whitening = term.index.likely_directions(LIKELY) @ term.index.whitening
    return term.with_index(whitening=whitening, structure=None)


def _sparse_scores(
    null: Estimate, source: Source, term: MovingTerm, robust: Sandwich | None
) -> list[Scores]:
    """Return tests of a plane in all covariates, and of the best square and best line of one."""
    if term.index.penalty == "smooth":
        return []
    n = term.group.n if term.group else null.n
    has_plane = term.n_angles < n / _ROWS_PER_SLOPE
    features = partial(_single_features, unit(term.index.axes()), has_plane)
    with one_blas_thread():
        plane, *singles = score_tests(
            null, source, of_index(term, features), term, robust, _overlapping(null, term)
        )
    return [plane, *map(strongest, singles)]


def _single_features(axes: Array, has_plane: bool, data: Array) -> list[Array]:
    z = np.clip(axes @ data[:-1], -_PRODUCT_REACH, _PRODUCT_REACH)[:, None]
    return [data[None] if has_plane else np.zeros((1, 1, data.shape[1])), z**2, z]


def _overlapping(null: Estimate, term: Smooth) -> list[int]:
    """Return the positions of a fit's curves of the index's own covariates."""
    return [
        i
        for i, other in smooths(null).items()
        if other.predictor == term.predictor
        if not other.is_random and not other.is_zero and set(other.variables) <= set(term.variables)
        if not (other.group and term.group and other.group.key == term.group.key)
        or other.group.code == term.group.code
    ]


def _weighted_moments(null: Estimate, term: MovingTerm, frame: Frame, _: int) -> Array:
    """Return Σ w [z 1][z 1]', and below it Σ w |z|² [z 1][z 1]', with the working weights."""
    frame = frame.counted()
    size = term.n_angles + 2
    moments = np.zeros((2, size, size))
    rows = null.family.unit.touching(frame, term.covers)
    for each in evaluate_blocks(null, rows, likelihood=null.family, is_compact=True):
        chunk_frame = each.chunk.frame
        root = np.sqrt(each.working.diagonal) * term.covers(chunk_frame)
        root *= chunk_frame[term.multiplier] if term.multiplier else 1
        z = wave_test.bounded(term.index.bind(chunk_frame))
        weighted = np.vstack([z, np.ones(chunk_frame.n)]) * root
        moments[0] += weighted @ weighted.T
        moments[1] += (weighted * (z**2).sum(axis=0)) @ weighted.T
    return moments


def _stretch(moments: Array) -> float:
    """Return the geometric mean of the weighted standard deviations, over the principal axes."""
    second = moments[0] / moments[0, -1, -1]
    return float(np.exp(np.linalg.slogdet(second)[1] / (2 * len(second) - 2)))


def _product_axes(moments: Array, most: float) -> Array | None:
    """Return None to test all products, or else the axes whose squares are tested.

    Those of the fourth moments do not depend on the covariates' order or units.
    """
    d = moments.shape[1] - 1
    if d * (d + 1) / 2 <= min(most, _MOST_PRODUCTS):
        return None
    return np.asarray(np.linalg.eigh(moments[1, :-1, :-1])[1].T)


def _features(frequencies: Array, axes: Array | None, data: Array) -> list[Array]:
    waves = wave_test.wave_columns(frequencies, wave_test.bounded(data))
    return [data[None], _products(axes, data)[None], waves]


def _products(axes: Array | None, data: Array) -> Array:
    z = data[:-1]
    limit = (len(z) + _PRODUCT_REACH**2) ** 0.5
    z = z / np.maximum(np.linalg.norm(z, axis=0) / limit, 1)
    first, second = np.nonzero(np.tri(len(z), dtype=bool).T)
    return np.asarray(z[first] * z[second] if axes is None else (axes @ z) ** 2)
