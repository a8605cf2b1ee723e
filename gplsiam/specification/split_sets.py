"""Clusters that cut through small matched sets or strata.

The scores of a set's rows share its baseline, so they are correlated whatever their clusters. A
sandwich that takes the pieces for independent lacks about a piece's share of the variance: half of
it for pairs. The sets then serve as one more way of clustering.
"""

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.survey import sampling_units
from gplsiam.errors import GPLSIAMError
from gplsiam.likelihoods.units import SMALL_SETS, are_small

_HARMLESS = 0.05  # the mean share of a piece in its set, which is about what errors lack


def with_whole_sets(frame: Frame) -> Frame:
    """Return the rows with their sets among the ways of clustering, if those split them."""
    if "cluster" not in frame.columns:
        return frame
    ways = frame["cluster"].reshape(frame.n, -1)
    small = [_in_small_split_sets(frame, way) for way in ways.T]
    if not all(is_small.any() for is_small in small):
        return frame
    # A larger set adds nothing, since each of its pieces lies in one cluster.
    sets = pd.util.hash_array(frame["unit"])
    sets = np.where(small[0], sets, pd.util.hash_array(sets) ^ ways[:, 0])
    return Frame(frame.n, frame.columns | {"cluster": np.column_stack([ways, sets])})


def require_whole_sets(frame: Frame) -> None:
    """Refuse a survey whose units split small sets: the likelihood is then no sum over them."""
    if _in_small_split_sets(frame, sampling_units(frame)).any():
        raise GPLSIAMError(
            "The design's units split the sets of strata(), whose rows the model compares with "
            "each other. Give SurveyDesign clusters= that hold whole sets, such as the sets' own "
            "column, or use weights= with groups=."
        )


def _in_small_split_sets(frame: Frame, clusters: Array) -> Array:
    """Mark the rows of sets with a few pieces, unless all such sets together do no harm."""
    counts = frame.weights > 0
    pieces = pd.Series(clusters[counts]).groupby(frame["unit"][counts]).nunique()
    small = pieces[(pieces > 1) & are_small(pieces.to_numpy())]
    shares = (1 / small).reindex(frame["unit"], fill_value=0.0).to_numpy()
    # A few large strata that each cross a few clusters are a case of few clusters.
    matters = len(small) > SMALL_SETS[0] and shares[counts].mean() > _HARMLESS
    return np.asarray((shares > 0) & matters)
