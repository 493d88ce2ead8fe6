"""Which formulas may come from a file. formulaic evaluates a formula's terms as Python."""

import ast
from collections.abc import Container

from formulaic import Formula

from pymc_ms.design.formulas._expression import FROZEN, prune, read_python
from pymc_ms.design.formulas._parsing import check_size, split_groups

_NUMPY = """abs absolute ceil clip cos exp expm1 floor isin log log10 log1p log2 maximum minimum pi
power round sign sin sqrt square tanh where arcsinh arctan column_stack cbrt digitize float64 interp
logical_and logical_not logical_or mod searchsorted select trunc inf
max mean median min percentile quantile std sum var"""
_FORMULAIC = """C I Q abs bs cc center cr cs exp exp2 exp10 log log2 log10 poly scale standardize
Diff Helmert Poly Sum Treatment"""
_FUNCTIONS = {
    *_FORMULAIC.split(),
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"contr.{name}" for name in ["SAS", "diff", "helmert", "poly", "sum", "treatment"]),
}
#: Of a column. None of them writes, or takes the name of another method.
_METHODS = """abs astype between clip eq ge gt isin le lt map mask ne round to_numpy values where
lower str strip upper max mean median min quantile rank std sum var"""
_TYPES = {"bool", "category", "float", "float64", "int", "int64", "np.float64", "str"}
_PLAIN = (ast.UnaryOp, ast.BoolOp, ast.Compare, ast.keyword, ast.List, ast.Tuple, ast.Dict)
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


def _is_safe_method(name: str, call: ast.Call) -> bool:
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    if name == "astype":
        return len(arguments) == 1 and ast.unparse(arguments[0]).strip("'") in _TYPES
    if name == "map":
        return all(
            isinstance(a, ast.Dict) or getattr(a, "id", "").startswith(FROZEN) for a in arguments
        )
    return name != "to_numpy" or not arguments


def _is_safe(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in _METHODS.split() or ast.unparse(node) in _FUNCTIONS
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return _is_safe_method(node.func.attr, node)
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
        return not (node.id.startswith("__") and node.id.endswith("__"))
    return isinstance(node, (*_PLAIN, *_OPERATORS, ast.Constant))


def is_safe_tree(tree: ast.AST) -> bool:
    """Whether it holds only columns, numbers, arithmetic, and functions from a fixed list."""
    return all(map(_is_safe, ast.walk(tree)))


def is_safe(formula: str, frozen: Container[str] = ()) -> bool:
    """`is_safe_tree` for each factor, leaving out the sub-expressions in ``frozen``."""
    check_size(formula, "A saved formula")
    try:
        rest, groups = split_groups(formula, "")
        return all(
            is_safe_tree(prune(read_python(factor.expr)[0], frozen))
            for own in (rest, *(group.formula for group in groups))
            for term in Formula(own)
            for factor in term.factors
            if factor.eval_method.value == "python"
        )
    except Exception:  # whatever cannot be read cannot be vouched for
        return False
