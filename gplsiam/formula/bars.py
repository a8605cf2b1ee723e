"""Rewrite lme4's terms, such as `(1 + t | site/id)`, as calls of smooths."""

import ast

from gplsiam.errors import GPLSIAMError
from gplsiam.formula.grammar import Product, products
from gplsiam.formula.spelling import bare, display, syntax_tree
from gplsiam.formula.tokens import Bracket, Token, join, two_sides

INTERACTION = "interaction_"  # the function that gives each combination of levels a label


def without_bars(tokens: list[Token]) -> list[Token]:
    """Return the right side of a formula with a sum of `s()` for each bracket that holds a bar."""
    found: list[Token] = []
    for token in tokens:
        is_term = next((each for each in reversed(found) if each != " "), "+") == "+"
        if isinstance(token, Bracket) and token.opening == "(" and is_term and "|" in token.inside:
            token = _rewritten(token)
        found.append(token)
    return found


def labels_of(text: str) -> list[str]:
    """Return the labels of the terms that a bracket with a bar stands for, if the text is one."""
    if not (text.startswith("(") and "|" in text):
        return []
    bracket, *rest = two_sides(f"y ~{text}", ())[1]
    if rest or not isinstance(bracket, Bracket) or "|" not in bracket.inside:
        return []
    return [_label(*each) for each in _terms(bracket)]


def _rewritten(bracket: Bracket) -> Bracket:
    calls = [_call(*each) for each in _terms(bracket)]
    parts = [token for call in calls for token in ("+", "s", Bracket("(", [call]))]
    return Bracket("(", parts[1:])


def _terms(bracket: Bracket) -> list[tuple[list[Product], tuple[str, ...]]]:
    """Return the effects and the factor of each term."""
    inside = bracket.inside
    first, count = inside.index("|"), inside.count("|")
    effects, groups = inside[:first], inside[first + count :]
    shown = f"({display(join(inside))})"
    if count > 2 or "|" in groups or not join(effects).strip() or not join(groups).strip():
        raise GPLSIAMError(f"Cannot read {shown}. Write it as in (1 | id) or (1 + t | site/id).")
    columns = sorted(products(effects, ()), key=lambda each: len(each.factors))
    factors = [each.factors for each in products(groups, ()) if each.factors]
    if not columns or not factors:
        raise GPLSIAMError(f"{shown} needs an effect left of the bar, and a factor right of it.")
    sets = [[each] for each in columns] if count == 2 else [columns]
    return [(column_set, factor) for factor in factors for column_set in sets]


def _label(columns: list[Product], factor: tuple[str, ...]) -> str:
    words = [":".join(each.factors) or "1" for each in columns]
    effects = " + ".join(words if words[0] == "1" else ["0", *words])
    return display(f"({effects} | {':'.join(factor)})")


def _call(columns: list[Product], factor: tuple[str, ...]) -> str:
    name = _label(columns, factor)
    group = f"{INTERACTION}({', '.join(factor)})" if factor[1:] else factor[0]
    group = group if group.startswith(("C(", "factor(")) else f"C({group})"
    if not any(each.factors for each in columns):
        return f"{group}, bs='re', name={name!r}"
    sources = list(dict.fromkeys(source for each in columns for source in each.factors))
    places = [[1 + sources.index(source) for source in each.factors] for each in columns]
    return f"{group}, {', '.join(sources)}, bs='effects', products={places}, name={name!r}"


def joined_factors(source: str) -> list[str]:
    """Return the factors whose combinations make the levels of a term."""
    if not source.startswith(f"{INTERACTION}("):
        return [source]
    return [bare(ast.unparse(each)) for each in getattr(syntax_tree(source), "args", ())]
