"""Make the terms of a formula from the training data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple, cast

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.contrasts import Block, coding, expand
from gplsiam.data.encoding.variables import Role, Variable, key
from gplsiam.data.expressions.evaluation import compiled, evaluate_option
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import reduce_quickly
from gplsiam.data.sources.source import Source, merge
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.parse import Formula, SmoothCall
from gplsiam.formula.spelling import display
from gplsiam.terms.call_options import Options
from gplsiam.terms.centring import Nodes, takes_common_centre
from gplsiam.terms.kinds import kind_of
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.moments import Moments, moments_by_group
from gplsiam.terms.references import with_references, without_twins
from gplsiam.terms.size_limits import check_size
from gplsiam.terms.sizes import Sizes, open_sizes
from gplsiam.terms.smooth import Setting, Smooth
from gplsiam.terms.term import Group, Term
from gplsiam.terms.variables.quantile_groups import grouped, learn_cuts

# The share of a covariate's variance between two groups whose means are 0.3 deviations apart.
_IMBALANCE = 0.022
_PLAIN_OPTIONS = (int, float, str, bool, type(None))  # which no caller can change later
_CHANCE_REACH = 3.0  # standard deviations of a χ², and as much again for its skew


@frozen
class Plan:
    """A checked smooth call, before the data are read."""

    call: SmoothCall
    kind: type[Smooth]
    options: Options
    label: str

    @property
    def keys(self) -> list[str]:
        return [key(self.kind.role(self.call), source) for source in self.call.variables]


class Built(NamedTuple):
    """The linear term and the smooths; by position, some of their rows, their centres and sizes."""

    terms: list[Term]
    samples: dict[int, Array]
    nodes: dict[int, Nodes]
    sizes: dict[int, Sizes]
    notes: list[str]


def plan_smooths(
    formula: Formula, scope: Mapping[str, Any], knots: Mapping[str, Any] | None = None
) -> list[Plan]:
    """Find the kind of each smooth and check its options, which may name the caller's variables."""
    plans = []
    for written in formula.smooths:
        kind, call = kind_of(_with_option_values(written, scope), knots or {})
        is_plain = all(type(value) in _PLAIN_OPTIONS for value in call.options.values())
        fields = call.text, call.function, call.variables, call.by, call.written, call.runs
        is_cached = is_plain and not call.parts
        plans.append(
            _cached(cast(Any, kind), *fields, **call.options) if is_cached else _plan(kind, call)
        )
    return plans


@lru_cache(maxsize=256, typed=True)
def _cached(kind: type[Smooth], /, *fields: Any, **given: Any) -> Plan:
    """Check a call once, however often it is refitted."""
    text, function, variables, by, written, runs = fields
    return _plan(kind, SmoothCall(text, function, variables, by, given, written, runs))


def _plan(kind: type[Smooth], call: SmoothCall) -> Plan:
    function = "s" if call.function == "si" and len(call.variables) == 1 else call.function
    options = kind.check(call)
    label = options.name or f"{function}({', '.join(map(display, call.written or call.variables))})"
    return Plan(call, kind, options, label)


def _with_option_values(call: SmoothCall, scope: Mapping[str, Any]) -> SmoothCall:
    values = {}
    for name, source in call.options.items():
        try:
            values[name] = evaluate_option(source, scope)
        except GPLSIAMError as error:
            raise GPLSIAMError(f"In {call.text}, option {name}=: {error}") from None
    parts = tuple(_with_option_values(part, scope) for part in call.parts)
    return replace(call, options=values, parts=parts)


def predictors(formula: Formula, plans: Sequence[Plan]) -> list[tuple[Role, str]]:
    """List the expressions that the terms read, each with its role."""
    uses: list[tuple[Role, str]] = [("linear", s) for term in formula.linear for s in term.factors]
    for plan in plans:
        uses += [(plan.kind.role(plan.call), source) for source in plan.call.variables]
        uses += [("by", plan.call.by)] if plan.call.by else []
    if any(source == formula.response for _, source in uses):
        raise GPLSIAMError(f"The response {display(formula.response)} is also right of '~'.")
    return list(dict.fromkeys(uses))


def build_terms(
    formula: Formula,
    plans: Sequence[Plan],
    variables: Mapping[str, Variable],
    contrasts: Mapping[str, Any],
    source: Source,
    counts_trials: bool,
    has_frequencies: bool,
    eliminates: str,
) -> Built:
    """Build the terms. The family `eliminates` "nothing", random "levels" or all "groups"."""
    by = [variables[key("by", plan.call.by)] if plan.call.by else None for plan in plans]
    written = expand(formula.linear, variables, contrasts)
    added = _main_effects(formula, variables, [each for each in by if each and each.levels])

    cuts = [_cuts(plan, source, counts_trials or has_frequencies) for plan in plans]

    def survey(part: Frame, _: int) -> dict[int, dict[int, Moments]]:
        part = part.counted()
        groups = [each.key if each and each.levels else None for each in by]
        return {
            i: moments_by_group(grouped(part, plan.keys, cuts[i]), plan.keys, groups[i])
            for i, plan in enumerate(plans)
        }

    grouping = next((each.key for each in by if each and each.levels), None)
    moments = reduce_quickly(source, survey, grouping) if plans else {}
    notes: list[str] = []
    settings = [
        (plan.kind, replace(setting, cuts=cuts[i]))
        for i, plan in enumerate(plans)
        for setting in _settings(plan, variables, by[i], moments[i], len(plans), notes)
    ]
    check_size([*written, *added], settings, eliminates)
    linear = LinearTerm.of(written, added)
    smooths = [kind.build(setting) for kind, setting in settings]
    smooths = without_twins(smooths, [setting for _, setting in settings], variables, notes)
    terms: list[Term] = [linear, *with_references(smooths, variables, notes)]
    seen = {block.label for block in linear.blocks}
    for term in terms[1:]:
        if term.label in seen:
            raise GPLSIAMError(f"Two terms have the label {term.label}; give one a name=.")
        seen.add(term.label)
    _check_ties(terms)
    samples = {i: setting.span.sample for i, (_, setting) in enumerate(settings, 1)}
    by_call: dict[str, Nodes] = {}
    nodes = {}
    for i, (term, (_, setting)) in enumerate(zip(terms[1:], settings), 1):
        if isinstance(term, Smooth) and takes_common_centre(term):
            if term.call_name not in by_call:
                keys = [each.key for each in term.variables]
                by_call[term.call_name] = Nodes.of(source, keys, setting.pooled, counts_trials)
            nodes[i] = by_call[term.call_name]
    sizes = open_sizes(terms, [setting for _, setting in settings], nodes)
    terms = [replace(term, can_grow=True) if i in sizes else term for i, term in enumerate(terms)]
    return Built(terms, samples, nodes, sizes, list(dict.fromkeys(notes)))


def _check_ties(terms: Sequence[Term]) -> None:
    first: dict[str, Term] = {}
    for term in terms:
        if term.tie and term.basis.size and term.sp != first.setdefault(term.tie, term).sp:
            raise GPLSIAMError(
                f"{first[term.tie].label} and {term.label} have one id=, so they need as many "
                "penalties, and the same sp=."
            )


def _cuts(plan: Plan, source: Source, counts_trials: bool) -> tuple[Array, ...] | None:
    q = plan.options.weights.q if plan.options.weights else None
    return learn_cuts(source, plan.keys, q, counts_trials) if q else None


def _bare(source: str) -> str:
    """Return `g` for `C(g)`, `factor(g)` or `as.numeric(g)`."""
    match = re.fullmatch(r"(?:C|factor|as_numeric)\((\w+)(?:,.*)?\)", source)
    return match[1] if match and match[1] in compiled(source).values else source


def _main_effects(
    formula: Formula, variables: Mapping[str, Variable], groups: Sequence[Variable]
) -> list[Block]:
    """Code the groups that the formula does not plainly hold; fitting drops what is spanned."""
    mains = [term.factors[0] for term in formula.linear if len(term.factors) == 1]
    present = {_bare(source) for source in mains if variables[key("linear", source)].levels}
    has_constant = bool(present) or any(not term.factors for term in formula.linear)
    blocks = []
    for variable in groups:
        if (bare := _bare(variable.source)) not in present:
            is_text = any(isinstance(level, str) for level in variable.levels or ())
            name = variable.name if is_text or bare != variable.source else f"C({variable.name})"
            blocks.append(Block(name, (coding(variable, name, reduced=has_constant),)))
            present.add(bare)
            has_constant = True
    return blocks


def _settings(
    plan: Plan,
    variables: Mapping[str, Variable],
    by: Variable | None,
    moments: Mapping[int, Moments],
    n_smooths: int,
    notes: list[str],
) -> list[Setting]:
    """Return the setting of each term that one call gives."""
    notes += [f"{plan.label}: {note}" for note in plan.options.notes]
    pooled = reduce(merge, moments.values())
    term_variables = tuple(variables[name] for name in plan.keys)

    def setting(label: str, rows: Moments, group: Group | None, multiplier: str | None) -> Setting:
        is_shared = plan.options.tie and not plan.options.weights
        budget = (pooled if is_shared else rows).n // max(4, 2 * n_smooths)
        return Setting(
            label,
            plan.label,
            plan.options,
            term_variables,
            rows,
            pooled,
            group,
            multiplier,
            budget,
            notes,
        )

    if by is None:
        return [setting(plan.label, pooled, None, None)]
    name = display(_bare(by.source))
    if by.levels is None:
        notes.append(f"by={name} is read as a number that multiplies the curve.")
        return [setting(f"{plan.label}:{name}", pooled, None, by.key)]
    notes.append(f"by={name} is read as {len(by.levels)} groups, each with its own curve.")
    if not plan.kind.has_common_centre and _differ(list(moments.values()), pooled):
        notes.append(
            f"The groups of {name} differ in the covariates of {plan.label}, and each curve is "
            f"centred on its own rows. So the coefficients of {name} are crude differences; "
            f"effect({name!r}) gives adjusted ones."
        )
    settings = []
    for code, level in enumerate(by.levels):
        label = f"{plan.label}:{name}[{level}]"
        if code not in moments:
            raise GPLSIAMError(f"In {label}: this group has no rows with positive weight.")
        settings.append(setting(label, moments[code], Group(by.key, code, moments[code].n), None))
    return settings


def _differ(groups: Sequence[Moments], pooled: Moments) -> bool:
    """Tell whether groups explain more of some covariate than chance does, and enough to matter."""
    between = sum(group.n * (group.mean - pooled.mean) ** 2 for group in groups)
    shares = between / (pooled.scatter.diagonal() + TINY)
    df = len(groups) - 1
    chance = (df + _CHANCE_REACH * (2 * df) ** 0.5 + _CHANCE_REACH) / pooled.n
    return bool(shares.max() > chance + _IMBALANCE)
