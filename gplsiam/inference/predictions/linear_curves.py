"""A linear term of one variable, against its average over the fitted rows.

With the term's columns x and their weighted mean x̄, that is the contrast (x - x̄)'β, whose variance
is (x - x̄)'V(x - x̄). Neither depends on how a factor is coded.
"""

from functools import partial
from itertools import takewhile

import numpy as np
import pandas as pd
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.data.encoding.contrasts import Block
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, listing, suggestion
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.coefficients import Coefficients, errors
from gplsiam.inference.diagnostics.residual_table import thinned
from gplsiam.inference.predictor import linear_term
from gplsiam.linalg.mixed import as_dense, from_entries

_MOST_POINTS = 200


def single_blocks(estimate: Estimate) -> dict[str, Block]:
    """Return the linear terms of one variable, by label."""
    linear = linear_term(estimate)
    owners = set(linear.owners())
    return {b.label: b for b in linear.blocks if len(b.codings) == 1 and b.label in owners}


def levels_of(variable: Variable) -> tuple[object, ...]:
    """Return those of a factor or a boolean, and none for a number."""
    return variable.levels or (False, True) * variable.is_flag


def against_average(
    coefficients: Coefficients, encoder: Encoder, source: Source, label: str, alpha: float
) -> pd.DataFrame:
    """Return `x`, `fit`, `se`, `lower` and `upper` at each level, or at some fitted values."""
    estimate = coefficients.estimate
    if label not in (blocks := single_blocks(estimate)):
        raise GPLSIAMError(
            f"{label!r} is no linear term of one variable; the model has "
            f"{listing(blocks) or 'none'}.{suggestion(label, blocks)}"
        )
    block, linear = blocks[label], linear_term(estimate)
    variable = encoder.variables[block.codings[0].key]
    levels = levels_of(variable)
    sums, total, counts = source.reduce(partial(_sums, block, len(levels)))
    if levels:
        points = np.flatnonzero(counts)
        x = [levels[code] for code in points]
    else:
        values = thinned(source, estimate.n, seed=0)[variable.key]
        firsts, places = np.unique(values.reshape(len(values), -1)[:, 0], return_index=True)
        chosen = np.unique(np.linspace(0, len(places) - 1, _MOST_POINTS).astype(int))
        points, x = values[places[chosen]], list(firsts[chosen])
    entries = block.entries(Frame(len(points), {variable.key: points}))
    contrasts = as_dense(from_entries(*entries, block.width)).T - sums / total

    start = sum(each.width for each in takewhile(lambda other: other is not block, linear.blocks))
    used = np.flatnonzero((start <= linear.kept) & (linear.kept < start + block.width))
    contrasts = contrasts[:, linear.kept[used] - start]
    fit = contrasts @ coefficients.params.to_numpy()[used]
    se = errors(contrasts, coefficients.covariance[used[:, None], used])
    among_all = sparse.eye_array(len(coefficients.names), format="csr")[used]
    reference = coefficients.reference_for(sparse.csr_array(contrasts) @ among_all)
    reach = reference.critical_value(alpha) * se
    return pd.DataFrame({"x": x, "fit": fit, "se": se, "lower": fit - reach, "upper": fit + reach})


def _sums(block: Block, n_levels: int, frame: Frame, _: int) -> tuple[Array, float, Array]:
    """Return the weighted sums of the columns, of the rows, and of those of each level."""
    which, values = block.entries(frame)
    sums = np.bincount(which.ravel(), (values * frame.weights).ravel(), block.width)
    codes = frame[block.codings[0].key].astype(int) if n_levels else np.zeros(frame.n, int)
    return sums, float(frame.weights.sum()), np.bincount(codes, frame.weights, n_levels)
