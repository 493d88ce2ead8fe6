"""Which formulas may come from a file. formulaic evaluates a formula's terms as Python."""

import ast
import re

from formulaic import Formula

from pymc_ms.model._formulas import check_size, split_groups

_NUMPY = """abs absolute ceil clip cos exp expm1 floor isin log log10 log1p log2 maximum minimum pi
power round sign sin sqrt square tanh where"""
_FORMULAIC = """C I Q abs bs cc center cr cs exp exp2 exp10 log log2 log10 poly scale standardize
Diff Helmert Poly Sum Treatment"""
_FUNCTIONS = {
    *_FORMULAIC.split(),
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"contr.{name}" for name in ["SAS", "diff", "helmert", "poly", "sum", "treatment"]),
}
_PLAIN = (ast.Expression, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.keyword, ast.List, ast.Tuple)
_OPERATORS = (ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context)


def _is_arithmetic(node: ast.BinOp) -> bool:
    """On columns and numbers; so nothing can grow without bound, as 9**9**9 or "a" * n would."""
    literal = any(
        isinstance(n, ast.List | ast.Tuple) or isinstance(getattr(n, "value", 0), str | bytes)
        for n in ast.iter_child_nodes(node)
    )
    if isinstance(node.op, ast.Pow | ast.LShift):
        return not literal and not any(
            isinstance(n, ast.Pow | ast.LShift)
            for side in (node.left, node.right)
            for n in ast.walk(side)
        )
    return not literal


def _is_safe(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in _FUNCTIONS
    if isinstance(node, ast.Call):
        sizes = [
            n.value
            for n in [
                *node.args[1:],
                *(k.value for k in node.keywords if k.arg in ("df", "degree")),
            ]
            if isinstance(n, ast.Constant)
        ]
        is_basis = ast.unparse(node.func) in ("bs", "cc", "cr", "cs", "poly")
        return ast.unparse(node.func) in _FUNCTIONS and not (
            is_basis and any(isinstance(size, int) and size > 100 for size in sizes)
        )
    if isinstance(node, ast.BinOp):
        return _is_arithmetic(node)
    if isinstance(node, ast.Name):
        return not node.id.startswith("__")
    return isinstance(node, (*_PLAIN, *_OPERATORS, ast.Constant))


def is_safe(formula: str) -> bool:
    """Whether it holds only columns, numbers, arithmetic, and functions from a fixed list."""
    check_size(formula, "A saved formula")
    try:
        for term in Formula(split_groups(formula, "")[0]):
            for factor in term.factors:
                if factor.eval_method.value != "python":
                    continue
                # A quoted name is only looked up. It must not hide code by sitting in a string.
                if any(
                    re.search(r"['\"\\#]", name) for name in re.findall(r"`([^`]*)`", factor.expr)
                ):
                    return False
                tree = ast.parse(re.sub(r"`[^`]*`", "column", factor.expr), mode="eval")
                if not all(map(_is_safe, ast.walk(tree))):
                    return False
    except Exception:  # whatever cannot be read cannot be vouched for
        return False
    return True
