"""What a result holds apart from its training rows. This is what a saved file stores."""

from dataclasses import replace

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.reader import Reader
from gplsiam.data.survey import Survey
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.fit_totals import Totals


@frozen
class Record:
    """A fit with all it takes to read new data. `dispersion` is the fit of its scale.

    `groups` and `ar_start` name the columns that those options did, with None for an array.
    """

    formula: str
    encoder: Encoder
    response: Response
    estimate: Estimate
    method: str
    cov_type: str
    dropped: tuple[str, ...]
    notes: tuple[str, ...]
    maxlags: int = 0
    rho: float | None = None
    rho_error: float | None = None
    dispersion: "Record | None" = None
    survey: Survey | None = None
    groups: tuple[str | None, ...] = ()
    ar_start: tuple[str | None, ...] = ()

    def with_reader(self, reader: Reader) -> "Record":
        """Return the record with another reader, which the fit of the scale shares."""
        dispersion = self.dispersion and self.dispersion.with_reader(reader)
        return replace(self, encoder=replace(self.encoder, reader=reader), dispersion=dispersion)


@frozen
class Statistics:
    """What takes further passes over the rows, and so is computed on first use."""

    totals: Totals
    null_deviance: float
    smooth_tests: Array
    angle_covariance: Array
    dispersion: "Statistics | None" = None
    free_variance: float | None = None  # of the family's own parameter
    covariance: Matrix = None  # of the fit, if bounds made that for intervals narrower
    arrangement: tuple[float, ...] = ()  # checksums of the strata and of the direction of time
    scale_variance: float | None = None  # of the log of a constant scale
    scale_moves: Array | None = None  # the covariance of θ with the errors of the scale
    term_sizes: tuple[Array, ...] = ()  # of each predictor: its terms' means and importances
