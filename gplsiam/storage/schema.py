"""The records of a saved model, and their fields: format 4.

The names here are the file format. A class or an attribute can be renamed freely, as long as this
table maps it to the same name. A field that is added needs a default, so that older files open.
"""

import dataclasses

from gplsiam._frozen import frozen
from gplsiam.data.encoding.contrasts import Block, Coding
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.reader import Reader
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.reading import Reading
from gplsiam.data.frame import Frame
from gplsiam.data.series.lags import Lag
from gplsiam.data.series.timeline import Timeline
from gplsiam.data.series.warm_up import WarmUp
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.survey import Survey, SurveyDesign
from gplsiam.families.integrated import Posterior
from gplsiam.families.registry import FAMILIES, VARIANTS
from gplsiam.families.response import Response
from gplsiam.families.squared_residuals import Dispersion
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.variance_errors import VarianceErrors
from gplsiam.formula.parse import Run
from gplsiam.inference.fit_totals import Totals
from gplsiam.likelihoods.links import Link
from gplsiam.linalg.bordered import Bordered
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.mixed import Mixed
from gplsiam.paper.published_index import PaperIndex
from gplsiam.storage.record import Record, Statistics
from gplsiam.terms.bases.axis import Axis
from gplsiam.terms.bases.bspline import BSplines
from gplsiam.terms.bases.radial import Kernel, Radial
from gplsiam.terms.bases.uneven import UnevenBSplines
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.product.margins import Factor
from gplsiam.terms.registry import SMOOTHS
from gplsiam.terms.surfaces.lag_margin import Lagged
from gplsiam.terms.surfaces.variable_margins import Given, Learnt, Straight
from gplsiam.terms.term import Group
from gplsiam.terms.variables.ewma import Ewma
from gplsiam.terms.variables.index import Index
from gplsiam.terms.variables.structure import Structure

_TERM = "label basis penalties sp group multiplier tie is_selectable gamma predictor"
_SMOOTH = f"{_TERM} call_label variables centred shape pc"
_INDEX = f"{_SMOOTH} index splines pivots ends"

# The fields of each kind of record, as `name`, or `name=attribute` where the two differ.
_FIELDS = {
    "fit": "formula encoder response estimate method cov_type dropped notes maxlags rho rho_error "
    "dispersion",
    "index": "covariates mean whitening sd structure cuts runs key start",
    "statistics": "likelihood=totals null_deviance smooth_tests angle_covariance dispersion",
    "likelihood": "llf deviance pearson_chi2 dependence squares",
    "response": "n total_weight mean variance whole binary checksums integer",
    "estimate": "terms family theta constraints information bayesian covariance edf test_edf sp "
    "scale n converged n_iter linear_totals excess=widening direction_draws bound rho df "
    "by_cluster score",
    "bordered": "sets border rest",
    "low_rank": "local loadings core",
    "mixed": "dense sparse",
    "link": "name power",
    "family:negative_binomial": "link theta fixed weighting",
    "family:tweedie": "link p fixed dispersion a b",
    "family:beta": "link phi fixed eps",
    "encoding": "reader variables response weights offsets offset_argument later_offsets is_matrix",
    "expressions": "readings scope kinds quantities weights lags timeline",
    "timeline": "time series clock step",
    "lag": "column steps by",
    "run": "kind_of_run=kind size",
    "structure": "signs penalty roots rising choice strength selected orientation",
    "expression": "source columns state dtypes plain portable keeps_gaps check",
    "variable": "role source levels fields is_date is_ordered",
    "rows": "frame index kept inputs",
    "columns": "n columns",
    "linear": f"{_TERM} blocks kept first_added rotation aliases alias_slack",
    "block": "label codings multiplier",
    "coding": "key names dummies matrix",
    "group": "key code n",
    "bsplines": "k degree diff cyclic unevenness keeps_slope",
    "uneven_bsplines": "k degree diff cyclic unevenness keeps_slope knots",
    "axis": "splines low high",
    "smooth:s": f"{_SMOOTH} axis",
    "smooth:s:re": _SMOOTH,
    "smooth:si": _INDEX,
    "smooth:te": f"{_SMOOTH} axes dual unpenalized",
    "smooth:product": f"{_SMOOTH} margins spans form",
    "smooth:summed": f"{_SMOOTH} margins spans form names count",
    "smooth:surface": f"{_SMOOTH} margins form",
    "smooth:learnt_surface": f"{_SMOOTH} margins form focus",
    "margin:given": "variable axis means",
    "margin:learnt": "index splines is_centred",
    "margin:straight": "index splines",
    "margin:lagged": "inner lags copies functions bends name",
    "ewma": "covariates origin spread name key",
    "margin": "places basis transform penalty has_constant",
    "radial": "kernel origin unit centres weights",
    "kernel": "name degree exponent form reach",
    "paper_index": _INDEX,
}
_CLASSES: dict[str, type] = {
    "fit": Record,
    "statistics": Statistics,
    "likelihood": Totals,
    "response": Response,
    "estimate": Estimate,
    "posterior": Posterior,
    "variance_errors": VarianceErrors,
    "bordered": Bordered,
    "low_rank": LowRank,
    "mixed": Mixed,
    "link": Link,
    "dispersion_family": Dispersion,
    "encoding": Encoder,
    "expressions": Reader,
    "expression": Reading,
    "lag": Lag,
    "survey": Survey,
    "design": SurveyDesign,
    "warm_up": WarmUp,
    "index": Index,
    "ewma": Ewma,
    "margin:given": Given,
    "margin:learnt": Learnt,
    "margin:straight": Straight,
    "margin:lagged": Lagged,
    "timeline": Timeline,
    "run": Run,
    "structure": Structure,
    "variable": Variable,
    "rows": MemorySource,
    "columns": Frame,
    "linear": LinearTerm,
    "block": Block,
    "coding": Coding,
    "group": Group,
    "bsplines": BSplines,
    "uneven_bsplines": UnevenBSplines,
    "axis": Axis,
    "margin": Factor,
    "radial": Radial,
    "kernel": Kernel,
    "paper_index": PaperIndex,
}


@frozen
class RecordKind:
    """A record's name in the file, its class, and the attribute behind each field."""

    name: str
    python_class: type
    attributes: dict[str, str]


def record_kinds() -> list[RecordKind]:
    """Return all kinds. A registered family or smooth is known by its key in the registry."""
    classes = dict(_CLASSES)
    classes |= {f"family:{name}": family for name, family in FAMILIES.items()}
    classes |= {f"family:{family.name}": family for family in VARIANTS.values()}
    classes |= {f"smooth:{name}": smooth for name, smooth in SMOOTHS.items()}
    return [RecordKind(name, each, _attributes(name, each)) for name, each in classes.items()]


def _attributes(name: str, python_class: type) -> dict[str, str]:
    """An attribute that the table does not list is stored under its own name."""
    pairs = (entry.partition("=") for entry in _FIELDS.get(name, "").split())
    listed = {field: attribute or field for field, _, attribute in pairs}
    declared = (field.name for field in dataclasses.fields(python_class))
    return listed | {
        attribute: attribute for attribute in declared if attribute not in listed.values()
    }
