"""Formulas that run no code: formulaic evaluates only what this file allows."""

import ast
import re
from collections.abc import Iterable
from typing import NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.utils.code import sanitize_variable_names

from cfda_jax.errors import DataError, show

SPLINES = ("bs", "cr", "cs", "cc", "poly")
LEARNING = (*SPLINES, "center", "scale", "standardize")
FUNCTIONS = (*LEARNING, "C", "I", "Treatment", "log", "log2", "log10", "exp")
DOTTED = {
    "np": ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "minimum", "maximum"),
    "contr": ("treatment", "sum", "helmert", "diff", "poly"),
}
MAX_LENGTH, MAX_POWER, MAX_COLUMNS = 2000, 10, 50
_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr
_NUMERIC = ast.Add, ast.Sub, ast.Mult, ast.Pow, ast.USub
_ORDER = ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE


def _is_listed(node: ast.expr) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in DOTTED.get(node.value.id, ())
    return isinstance(node, ast.Name) and node.id in FUNCTIONS


def _is_small(node: ast.expr, most: int) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float | None) and (node.value or 0) <= most


def _names_in(node: ast.expr, is_argument: bool = False) -> set[str]:
    """The covariates that an allowed expression uses. Texts and lists can only be arguments, or be compared."""

    def within(nodes: Iterable[ast.expr], are_arguments: bool = False) -> set[str]:
        return {name for own in nodes for name in _names_in(own, are_arguments)}

    match node:
        case ast.Name(id=name) if not name.startswith("__"):
            return {name}
        # formulaic pastes a call's text into more code, where a quote could end it.
        case ast.Constant(value=str(text)) if (
            is_argument and not re.search(r"""['"\\`]""", text) and text.isprintable()
        ):
            return set()
        case ast.Constant(value=int() | float() | None):
            return set()
        case ast.Attribute(value=ast.Name(id="contr")) if is_argument and _is_listed(node):
            return set()
        case ast.List(elts=items) | ast.Tuple(elts=items) if is_argument:
            return within(items, True)
        case ast.UnaryOp(operand=operand):
            return within([operand])
        case ast.BinOp(left=left, op=ast.Pow(), right=right) if _is_small(right, MAX_POWER) and within([left]):
            return within([left])
        case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _ARITHMETIC):
            return within([left, right])
        case ast.Compare(left=left, ops=[operator], comparators=[right]) if isinstance(operator, _ORDER):
            return within([left]) | within([right], True)
        case ast.Call(func=function, args=arguments, keywords=keywords) if _is_listed(function):
            sizes = [*arguments[1:], *(own.value for own in keywords if own.arg in ("df", "degree"))]
            bounded = getattr(function, "id", "") not in SPLINES or all(_is_small(own, MAX_COLUMNS) for own in sizes)
            if bounded and all(own.arg and not own.arg.startswith("_") for own in keywords):
                return within([*arguments, *(own.value for own in keywords)], True)
    allowed = [*FUNCTIONS, *(f"{module}.{name}" for module, names in DOTTED.items() for name in names)]
    raise DataError(
        f"A formula cannot hold {show(ast.unparse(node))}.",
        f"It takes covariates, numbers, arithmetic, comparisons, and {', '.join(allowed)}. Make anything else a "
        "covariate.",
    )


class Parsed(NamedTuple):
    formula: SimpleFormula
    variables: list[str]
    learns: bool
    """Whether a transform takes something from the data, such as a mean or knots."""
    least_types: dict[str, type]
    """Of the variables in arithmetic, so that whole numbers do not wrap around and truth values add up."""
    written: dict[str, str]
    """Of the factors that are evaluated in another form, the text that the user wrote."""
    factors: frozenset[str]
    """The variables that `C` makes factors of."""

    def as_written(self, name: str) -> str:
        for changed, text in self.written.items():
            name = name.replace(changed, text)
        return name


class _Once(ast.NodeTransformer):
    """formulaic keeps what a transform has learnt for only one of two equal calls, so the second takes its value."""

    def __init__(self, code: ast.expr) -> None:
        calls = [
            ast.dump(node)
            for node in ast.walk(code)
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in LEARNING
        ]
        self.repeated = [own for own in dict.fromkeys(calls) if calls.count(own) > 1]
        self._seen: set[str] = set()

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (call := ast.dump(node)) not in self.repeated:
            return self.generic_visit(node)
        name = f"__repeated{self.repeated.index(call)}"
        if call in self._seen:
            return ast.Name(name, ast.Load())
        self._seen.add(call)
        self.generic_visit(node)
        return ast.NamedExpr(ast.Name(name, ast.Store()), node)


def _learning_once(code: ast.expr, aliases: dict[str, str]) -> str | None:
    """The factor in a form in which formulaic keeps all that it learns, or None if it has that form."""
    # An odd name gets a new random alias each time it is written, under which nothing would be found again.
    firsts = {name: alias for alias, name in reversed(aliases.items())}
    for node in ast.walk(code):
        if isinstance(node, ast.Name) and node.id in aliases:
            node.id = firsts[aliases[node.id]]
    once = _Once(code)
    if not once.repeated and len(firsts) == len(aliases):
        return None
    text = ast.unparse(once.visit(code))
    for name, alias in firsts.items():
        text = f"`{name}`".join(re.split(rf"\b{alias}\b", text, maxsplit=1))
    return text


def _operands(code: ast.expr, aliases: dict[str, str], *operators: type) -> set[str]:
    """The names on which these operators act."""
    found = (node for node in ast.walk(code) if isinstance(getattr(node, "op", None), operators))
    names = (own.id for node in found for own in ast.iter_child_nodes(node) if isinstance(own, ast.Name))
    return {aliases.get(name, name) for name in names}


def parse(text: object) -> Parsed:
    remedy = 'Give the covariates alone, such as "sex + bs(age, df=4)", with odd names between backticks.'
    if not isinstance(text, str) or len(text) > MAX_LENGTH or not text.strip():
        raise DataError(f"The formula is {show(text)}.", remedy)
    if any(int(power) > MAX_POWER for power in re.findall(r"(?:\*\*|\^)[\s(]*(\d+)", text)):
        raise DataError(f"The formula {show(text)} has a power above {MAX_POWER}.", remedy)
    try:
        formula, variables = Formula(text), dict[str, None]()
        if not isinstance(formula, SimpleFormula):
            raise DataError(f"The formula {show(text)} has several parts, but the paths are the response.", remedy)
        computed, whole, untouched, factors = set[str](), set[str](), set[str](), set[str]()
        written: dict[str, str] = {}
        for factor in {id(own): own for term in formula for own in term.factors}.values():
            if factor.eval_method.value == "python":
                aliases: dict[str, str] = {}
                code = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body
                names = [aliases.get(name, name) for name in sorted(_names_in(code))]
                variables |= dict.fromkeys(names)
                computed |= _operands(code, aliases, *_NUMERIC)
                whole |= _operands(code, aliases, ast.BitAnd, ast.BitOr)
                factors |= set(names) if "C(" in factor.expr else set()
                # The levels of C(year) are named as its values are written.
                untouched |= set(names) if "C(" in factor.expr else _operands(code, aliases, ast.Invert)
                if changed := _learning_once(code, aliases):
                    written[changed] = factor.expr
                    factor.expr = changed
            elif factor.eval_method.value == "lookup":
                variables[factor.expr] = None
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise DataError(f"The formula {show(text)} cannot be read: {str(error).splitlines()[0]}", remedy) from None
    if not len(formula) or str(formula[0]) != "1":
        raise DataError(
            f"The formula {show(text)} has no intercept, which the effects are measured from.", "Leave out its 0 or -1."
        )
    learns = bool(re.search(rf"\b({'|'.join(LEARNING)})\s*\(", text))
    least_types: dict[str, type] = {name: int if name in whole else float for name in computed - untouched}
    return Parsed(formula, list(variables), learns, least_types, written, frozenset(factors))
