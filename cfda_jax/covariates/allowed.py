"""The expressions that a formula may hold.

formulaic evaluates a factor such as `log(age)` as Python, and a formula may come from somebody else's saved model. So
each expression is first matched against the few forms that are listed here, and all else is refused.
"""

import ast
import re
from collections.abc import Iterable

from cfda_jax.errors import DataError, show

SPLINES = ("bs", "cr", "cs", "cc", "poly")
# These take something from the data, such as a mean or knots.
LEARNING_TRANSFORMS = (*SPLINES, "center", "scale", "standardize")
FUNCTIONS = (*LEARNING_TRANSFORMS, "C", "I", "Treatment", "log", "log2", "log10", "exp")
FUNCTIONS_BY_MODULE = {
    "np": ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "minimum", "maximum"),
    "contr": ("treatment", "sum", "helmert", "diff", "poly"),
}
# These limits keep a short formula from asking for a vast computation.
MAX_POWER = 10
MAX_SPLINE_COLUMNS = 50

_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr
_COMPARISONS = ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE


def _is_listed_function(node: ast.expr) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in FUNCTIONS_BY_MODULE.get(node.value.id, ())
    return isinstance(node, ast.Name) and node.id in FUNCTIONS


def _is_small_constant(node: ast.expr, limit: int) -> bool:
    """Tell whether this is None, or a number whose size is at most `limit`."""
    unsigned = node.operand if isinstance(node, ast.UnaryOp) else node
    if not isinstance(unsigned, ast.Constant):
        return False
    return unsigned.value is None or (isinstance(unsigned.value, int | float) and unsigned.value <= limit)


def _is_safe_text(text: str) -> bool:
    # formulaic pastes a call's text into more code, where a quote could end it.
    return text.isprintable() and not re.search(r"""['"\\`]""", text)


def _is_allowed_call(call: ast.Call) -> bool:
    """Tell whether the function is listed, its keywords are named and public, and a spline has few columns."""
    if not _is_listed_function(call.func):
        return False
    if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in call.keywords):
        return False
    if isinstance(call.func, ast.Name) and call.func.id in SPLINES:
        sizes = call.args[1:] + [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
        return all(_is_small_constant(size, MAX_SPLINE_COLUMNS) for size in sizes)
    return True


def _refusal(node: ast.expr) -> DataError:
    functions = list(FUNCTIONS)
    for module, names in FUNCTIONS_BY_MODULE.items():
        functions += [f"{module}.{name}" for name in names]
    return DataError(
        f"A formula cannot hold {show(ast.unparse(node))}.",
        f"It takes covariates, numbers, arithmetic, comparisons, and {', '.join(functions)}. Make anything else a "
        "covariate.",
    )


def _check_arguments(arguments: Iterable[ast.expr]) -> set[str]:
    names: set[str] = set()
    for argument in arguments:
        names |= check_expression(argument, is_argument=True)
    return names


def check_expression(node: ast.expr, is_argument: bool = False) -> set[str]:
    """Raise unless an expression is allowed, and give the names of the covariates that it uses.

    Texts, lists and contrasts are allowed only as arguments, or as what something is compared with.
    """
    match node:
        case ast.Name(id=name) if not name.startswith("__"):
            return {name}
        case ast.Constant(value=str(text)) if is_argument and _is_safe_text(text):
            return set()
        case ast.Constant(value=int() | float() | None):
            return set()
        case ast.Attribute(value=ast.Name(id="contr")) if is_argument and _is_listed_function(node):
            return set()
        case ast.List(elts=elements) | ast.Tuple(elts=elements) if is_argument:
            return _check_arguments(elements)
        case ast.UnaryOp(operand=operand):
            return check_expression(operand)
        case ast.BinOp(left=base, op=ast.Pow(), right=exponent) if _is_small_constant(exponent, MAX_POWER):
            # The base must hold a covariate, since nested powers of Python's integers grow without limit.
            if names := check_expression(base):
                return names
        case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _ARITHMETIC):
            return check_expression(left) | check_expression(right)
        case ast.Compare(left=left, ops=[operator], comparators=[right]) if isinstance(operator, _COMPARISONS):
            return check_expression(left) | check_expression(right, is_argument=True)
        case ast.Call(args=arguments, keywords=keywords) if _is_allowed_call(node):
            return _check_arguments(arguments + [keyword.value for keyword in keywords])
    raise _refusal(node)
