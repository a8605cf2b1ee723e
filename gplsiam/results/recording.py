"""From a finished fit to its record: the covariance that was asked for, and the notes."""

from dataclasses import replace

from gplsiam.data.loading import Training
from gplsiam.data.series.warm_up import WarmUp
from gplsiam.data.table import Table
from gplsiam.families.response import Response
from gplsiam.inference.covariance.local_density import with_local_density
from gplsiam.inference.covariance.m_estimates import as_m_estimate
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.covariance.observed import with_observed_information, with_observed_squares
from gplsiam.inference.covariance.replicates import spread_of_refits
from gplsiam.inference.covariance.sandwich import default_maxlags, with_sandwich
from gplsiam.inference.diagnostics.autocorrelation import autocorrelations
from gplsiam.inference.predictor import rates
from gplsiam.noise.alternation import NoisyFit, ScaleFit
from gplsiam.noise.scale import squared_residuals
from gplsiam.report.notes.on_fit import doubts, on_data, on_fit, on_weights
from gplsiam.report.notes.on_noise import on_series, on_thin_scales
from gplsiam.specification.equations import Equation
from gplsiam.specification.options import Covariance
from gplsiam.storage.record import Record
from gplsiam.terms.variables.ewma import rate_at


def record_of(
    fit: NoisyFit,
    mean: Equation,
    scale: Equation | None,
    training: Training,
    response: Response,
    method: str,
    covariance: Covariance,
) -> tuple[Record, list[str]]:
    """Return the record, and what deserves a warning."""
    cov_type, maxlags, survey = covariance.kind, covariance.maxlags, covariance.survey
    cov_type = "design" if survey else cov_type
    outcome = fit.outcome
    estimate = as_m_estimate(with_observed_information(outcome.estimate, fit.rows), fit.rows)
    warnings = doubts(outcome)
    notes = [*warnings, *training.doubts, *mean.notes]
    notes += on_data(training, response, estimate.family)
    notes += [] if survey else on_weights(training.encoder, response, estimate.family)
    notes += on_fit(outcome, fit.rows)
    notes += [] if fit.rho is None else on_series(fit.rho)
    if cov_type == "HAC" and maxlags is None:
        correlations = autocorrelations(estimate, fit.rows, 1)["autocorrelation"]
        maxlags = default_maxlags(float(correlations.sum()), response.n)
    if cov_type != "nonrobust":
        spread = spread_of_refits(estimate, fit.rows, response, survey) if survey else None
        estimate, sandwich = (
            with_local_density(estimate, fit.rows),
            Sandwich(maxlags or 0, survey=survey),
        )
        estimate, on_sandwich = with_sandwich(estimate, fit.rows, cov_type, sandwich, spread)
        notes += on_sandwich
    record = Record(
        mean.formula,
        mean.encoder,
        response,
        estimate,
        method,
        cov_type,
        outcome.dropped,
        tuple(notes),
        maxlags or 0,
        None if fit.rho is None else float(fit.rho),
        fit.rho_error,
        survey=survey,
        groups=tuple(each if isinstance(each, str) else None for each in covariance.groups),
    )
    if scale and fit.scale:
        warnings += [f"Dispersion: {each}" for each in doubts(fit.scale.outcome)]
        record = replace(record, dispersion=_scale_record(record, fit, fit.scale, scale))
        if unsure := on_thin_scales(fit.scale.outcome.estimate):
            warnings += unsure
            record = replace(record, notes=(*record.notes, *unsure))
    return record, warnings


def with_warm_ups(record: Record, table: Table) -> Record:
    """Return the record with how much of a series each `ewma()` needs."""
    reader = record.encoder.reader
    records = [record, *filter(None, [record.dispersion])]
    warm_ups = []
    for estimate in (each.estimate for each in records):
        for i, term in rates(estimate).items():
            lag = reader.lags_of(each.source for each in term.variables)[-1]
            warm_ups.append(
                WarmUp.of(
                    table,
                    lag,
                    reader.timeline,
                    float(rate_at(term.direction(estimate.term_theta(i))[1])),
                )
            )
    return record.with_reader(replace(reader, warm_ups=tuple(warm_ups))) if warm_ups else record


def _scale_record(
    of_mean: Record, fit: NoisyFit, scale_fit: ScaleFit, equation: Equation
) -> Record:
    estimate = scale_fit.outcome.estimate
    rows = squared_residuals(of_mean.estimate, equation.encoder, fit.rows)
    if of_mean.cov_type != "nonrobust":
        estimate = with_observed_squares(estimate, rows)
        estimate = with_sandwich(
            estimate, rows, of_mean.cov_type, Sandwich(of_mean.maxlags, survey=of_mean.survey)
        )[0]
    return replace(
        of_mean,
        formula=equation.formula,
        encoder=equation.encoder,
        response=scale_fit.response,
        estimate=estimate,
        dropped=scale_fit.outcome.dropped,
        notes=(*doubts(scale_fit.outcome), *equation.notes, *on_fit(scale_fit.outcome, rows)),
        rho=None,
        rho_error=None,
    )
