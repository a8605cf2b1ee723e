"""Say what is known of the noise, and what the residuals show that the model does not allow for."""

from gplsiam.data.encoder import Encoder
from gplsiam.data.source import Source
from gplsiam.errors import count_rows
from gplsiam.families.dispersion import Dispersion
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.noise_checks import Noise
from gplsiam.noise.correlation import count_links

_NEARLY_ONE = 0.98


def on_series(source: Source, rho: float) -> list[str]:
    """Return the notes on a fit with AR(1) errors."""
    notes = []
    if gaps := count_links(source)[1]:
        notes.append(f"The series starts anew in {count_rows(gaps)}, after one that was left out.")
    if abs(rho) > _NEARLY_ONE:
        notes.append("With rho so near ±1, the noise is hard to tell from slow terms of the mean.")
    return notes


def on_residuals(
    estimate: Estimate, encoder: Encoder, source: Source, response: Response, cov_type: str
) -> list[str]:
    """Return a note, with the way out, for each pattern that makes the errors wrong."""
    family = estimate.family
    if cov_type in ("HAC", "cluster") or isinstance(family, Dispersion) or estimate.df_resid < 1:
        return []
    noise = Noise.of(estimate, source)
    notes = []
    if (correlation := noise.serial_correlation()) is not None:
        is_modelled = "follows" in noise.rows.columns
        way_out = "Use rho='estimate' or" if not is_modelled else "Try another rho, or add"
        notes.append(
            f"The residuals are {'still ' * is_modelled}autocorrelated in row order "
            f"({correlation:.2f} at lag 1), so errors and p-values are wrong. {way_out} "
            "cov_type='HAC'. If the rows are no series, a term or a random effect is missing."
        )
    if cov_type != "nonrobust" or (response.binary and family.takes_trials):
        return notes
    if family.has_scale and (spread := noise.uneven_spread(encoder.variables)):
        notes.append(
            f"The spread of the residuals varies with {spread[0]}, by a factor of {spread[1]:.1f}, "
            "so errors and p-values are wrong. Model it with dispersion=, or use cov_type='HC1'."
        )
    if family.discrete and not family.n_estimated and (excess := noise.overdispersion()):
        others = "'quasibinomial'" if family.takes_trials else "'nb' or 'quasipoisson'"
        notes.append(
            f"The counts are overdispersed: their variance is {excess:.1f} times the family's, so "
            f"errors and p-values are too small. Use family={others}."
        )
    return notes
