"""How many terms a formula has, counted before it is expanded, since that can take hours."""

import ast
from math import comb

from estim.messages import InputError

MOST_TERMS = 512
# A power is expanded by forming every product of its terms, and only then dropping the repeats.
_MOST_PRODUCTS = 100_000


def check_term_count(body: str, place: str) -> None:
    try:
        # In Python only a power binds tighter than a product, as ":" does in a formula.
        terms = _count(ast.parse(body.replace(":", "**"), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        terms = 2 ** min(body.count("*"), 64)
    if terms > MOST_TERMS:
        raise InputError(
            f"{place} is too large: it expands to over {MOST_TERMS} terms. Join the variables "
            "with +, and keep * for the few interactions that you mean to test."
        )


def _count(node: ast.expr) -> int:
    if isinstance(node, ast.UnaryOp):
        return _count(node.operand)
    if not isinstance(node, ast.BinOp):
        return 1
    left, right = _count(node.left), _count(node.right)
    match node.op, node.right:
        case ast.Mult(), _:
            return left + right + left * right
        case ast.Pow(), ast.Constant(int(power)):
            products = left ** min(power, 64)
            if products > _MOST_PRODUCTS:
                return int(products)
            return sum(comb(left, size) for size in range(1, min(power, left) + 1))
        case ast.Pow(), _:
            return left * right
    return left + right
