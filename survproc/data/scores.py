"""Let a sum of conditions count them, as in R and on paper.

pandas takes True + True for True, which would turn the risk score ``(age > 70) + (hgb < 12)`` into
"either of the two".
"""

import ast
import warnings

import numpy as np

from survproc.data.expressions import Expression
from survproc.data.tables import Table
from survproc.errors import DataError

_TRIAL_ROWS = 5


def counting_conditions(expression: Expression, table: Table) -> Expression:
    """The term with ``1 *`` before each condition to which another is added."""
    if "+" not in expression.code and "-" not in expression.code:
        return expression
    trial = table.take(np.flatnonzero(table.complete(expression.columns))[:_TRIAL_ROWS])

    def is_condition(node: ast.expr) -> bool:
        if isinstance(node, ast.Constant):
            return False
        try:
            return np.asarray(expression.part(node).value(trial, by_row=True)).dtype == bool
        except (DataError, ValueError):
            return False

    tree = ast.parse(expression.code, mode="eval").body
    changed = False
    with warnings.catch_warnings(action="ignore"):
        # Inner sums first, as their results are then counts already.
        for node in reversed(list(ast.walk(tree))):
            if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Add | ast.Sub):
                continue
            if is_condition(node.right) and is_condition(node.left):
                node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
                changed = True
    if not changed:
        return expression
    return expression.with_code(tree, expression.scope, expression.transforms)
