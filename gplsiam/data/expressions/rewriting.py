"""Rewrite an expression, and keep what its stateful transforms have learned."""

import ast
from collections.abc import Iterator

from gplsiam.data.expressions.evaluation import REPEAT
from gplsiam.formula.spelling import syntax_tree


def rewritten(
    code: str, numbers: list[int], transformer: ast.NodeTransformer
) -> tuple[str, list[int]]:
    """Return the new code, and the new `numbers` of some calls, which must all remain in it."""
    tree = syntax_tree(code)
    before = list(_calls(tree))
    tree = ast.fix_missing_locations(transformer.visit(tree))
    after = {call: number for number, call in enumerate(_calls(tree), 1)}
    moved = [after[before[each % REPEAT - 1]] + each - each % REPEAT for each in numbers]
    return ast.unparse(tree), moved


def _calls(node: ast.AST) -> Iterator[ast.Call]:
    """Yield the calls in the order in which `evaluate` numbers them."""
    if isinstance(node, ast.Call):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from _calls(child)
