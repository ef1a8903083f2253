"""Parses a formula with formulaic, and finds out what it needs of the covariates.

In formulaic's words a formula is a sum of terms, such as `sex:log(age)`, and a term is a product of factors. A factor
is either the name of a covariate or Python code, which must pass the checks of `allowed`.

formulaic is slow to load, so it is imported only when a formula is parsed.
"""

import ast
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from cfda_jax.covariates.allowed import LEARNING_TRANSFORMS, MAX_POWER, check_expression
from cfda_jax.errors import DataError, show
from cfda_jax.imports import IMPORTING

if TYPE_CHECKING:
    from formulaic.formula import SimpleFormula
    from formulaic.parser.types import Factor

MAX_LENGTH = 2000

_REMEDY = 'Give the covariates alone, such as "sex + bs(age, df=4)", with odd names between backticks.'
_EXPONENT = re.compile(r"(?:\*\*|\^)[\s(]*(\d+)")
_LEARNING_CALL = re.compile(rf"\b({'|'.join(LEARNING_TRANSFORMS)})\s*\(")
# Under these operators small integers could wrap around, and truth values would not add up.
_WIDENING_OPERATORS = ast.Add, ast.Sub, ast.Mult, ast.Pow, ast.USub
_BITWISE_OPERATORS = ast.BitAnd, ast.BitOr

Aliases = dict[str, str]
"""Maps the Python name that formulaic has put for an odd name between backticks to that odd name."""


class ParsedFormula(NamedTuple):
    """A formula that is safe to evaluate, and what it needs of the covariates."""

    formula: "SimpleFormula"
    variables: list[str]
    """The covariates that it uses."""
    learns: bool
    """Whether a transform takes something from the data, such as a mean or knots."""
    least_types: dict[str, type]
    """The type that each variable in arithmetic is widened to, so that integers do not wrap and booleans add up."""
    written: dict[str, str]
    """Maps each factor that is evaluated in another form to the text that the user wrote."""
    factors: frozenset[str]
    """The variables that `C` makes categorical."""

    def as_written(self, name: str) -> str:
        """Put the user's text back into the name of a term or a column."""
        for rewritten, original in self.written.items():
            name = name.replace(rewritten, original)
        return name


class _ShareRepeatedCalls(ast.NodeTransformer):
    """Rewrites `center(a) * center(a)` as `(__repeated0 := center(a)) * __repeated0`.

    formulaic keeps what a transform has learnt for only one of two equal calls, so the second takes the first's value.
    """

    def __init__(self, code: ast.expr) -> None:
        calls = [ast.dump(node) for node in ast.walk(code) if _is_learning_call(node)]
        self.repeated = [call for call in dict.fromkeys(calls) if calls.count(call) > 1]
        self._assigned: set[str] = set()

    def visit_Call(self, node: ast.Call) -> ast.AST:
        call = ast.dump(node)
        if call not in self.repeated:
            return self.generic_visit(node)
        name = f"__repeated{self.repeated.index(call)}"
        if call in self._assigned:
            return ast.Name(name, ast.Load())
        self._assigned.add(call)
        self.generic_visit(node)
        return ast.NamedExpr(ast.Name(name, ast.Store()), node)


def _is_learning_call(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in LEARNING_TRANSFORMS


def _without_repetitions(code: ast.expr, aliases: Aliases) -> str | None:
    """Rewrite a factor so that formulaic keeps all that it learns, or give None if it does so already.

    This changes `code` in place.
    """
    # An odd name gets a new random alias each time it is repeated, under which nothing would be found again.
    first_aliases = {name: alias for alias, name in reversed(aliases.items())}
    for node in ast.walk(code):
        if isinstance(node, ast.Name) and node.id in aliases:
            node.id = first_aliases[aliases[node.id]]
    repeats_odd_name = len(first_aliases) < len(aliases)

    sharing = _ShareRepeatedCalls(code)
    if not sharing.repeated and not repeats_odd_name:
        return None
    text = ast.unparse(sharing.visit(code))
    # Each odd name is written once, from which formulaic makes the same alias again.
    for name, alias in first_aliases.items():
        around_first_use = re.split(rf"\b{alias}\b", text, maxsplit=1)
        text = f"`{name}`".join(around_first_use)
    return text


def _operands(code: ast.expr, aliases: Aliases, operators: tuple[type, ...]) -> set[str]:
    """Name the covariates on which these operators act directly."""
    names: set[str] = set()
    for node in ast.walk(code):
        if isinstance(getattr(node, "op", None), operators):
            names.update(child.id for child in ast.iter_child_nodes(node) if isinstance(child, ast.Name))
    return {aliases.get(name, name) for name in names}


class _Usage:
    """Collects how the factors of a formula use the covariates."""

    def __init__(self) -> None:
        self.variables: list[str] = []
        self.categorical: set[str] = set()
        self.written: dict[str, str] = {}
        self._in_arithmetic: set[str] = set()
        self._in_bitwise: set[str] = set()
        self._keep_their_type: set[str] = set()

    def add(self, factor: "Factor") -> None:
        """Take in a factor. If it is code, check it, and rewrite it in place where formulaic needs that."""
        if factor.eval_method.value == "lookup":
            self._add_variables([factor.expr])
        elif factor.eval_method.value == "python":
            self._add_code(factor)

    def _add_variables(self, names: Iterable[str]) -> None:
        self.variables = list(dict.fromkeys([*self.variables, *names]))

    def _add_code(self, factor: "Factor") -> None:
        with IMPORTING:
            from formulaic.utils.code import sanitize_variable_names

        aliases: Aliases = {}
        code = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body
        names = [aliases.get(name, name) for name in sorted(check_expression(code))]
        self._add_variables(names)

        self._in_arithmetic |= _operands(code, aliases, _WIDENING_OPERATORS)
        self._in_bitwise |= _operands(code, aliases, _BITWISE_OPERATORS)
        if "C(" in factor.expr:
            self.categorical.update(names)
            # The levels of C(year) are named as its values are written.
            self._keep_their_type.update(names)
        else:
            # Only on truth values does ~ mean "not".
            self._keep_their_type |= _operands(code, aliases, (ast.Invert,))

        rewritten = _without_repetitions(code, aliases)
        if rewritten is not None:
            self.written[rewritten] = factor.expr
            factor.expr = rewritten

    def least_types(self) -> dict[str, type]:
        """Choose the type of each variable in arithmetic. Floats have no bitwise operators."""
        widened = self._in_arithmetic - self._keep_their_type
        return {name: int if name in self._in_bitwise else float for name in widened}


def _distinct_factors(formula: "SimpleFormula") -> list["Factor"]:
    """List each object once. Terms may share a factor, which must not be rewritten twice."""
    by_identity = {}
    for term in formula:
        by_identity.update({id(factor): factor for factor in term.factors})
    return list(by_identity.values())


def parse_formula(text: object) -> ParsedFormula:
    """Parse a formula, and raise unless it has only covariates, an intercept, and expressions that are allowed."""
    with IMPORTING:
        from formulaic import Formula
        from formulaic.errors import FormulaicError
        from formulaic.formula import SimpleFormula

    if not isinstance(text, str) or len(text) > MAX_LENGTH or not text.strip():
        raise DataError(f"The formula is {show(text)}.", _REMEDY)
    # This comes first, because formulaic expands the powers of terms while it parses.
    if any(int(exponent) > MAX_POWER for exponent in _EXPONENT.findall(text)):
        raise DataError(f"The formula {show(text)} has a power above {MAX_POWER}.", _REMEDY)

    usage = _Usage()
    try:
        formula = Formula(text)
        if not isinstance(formula, SimpleFormula):
            raise DataError(f"The formula {show(text)} has several parts, but the paths are the response.", _REMEDY)
        for factor in _distinct_factors(formula):
            usage.add(factor)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise DataError(f"The formula {show(text)} cannot be read: {str(error).splitlines()[0]}", _REMEDY) from None

    if not len(formula) or str(formula[0]) != "1":
        raise DataError(
            f"The formula {show(text)} has no intercept, which the effects are measured from.", "Leave out its 0 or -1."
        )
    return ParsedFormula(
        formula=formula,
        variables=usage.variables,
        learns=bool(_LEARNING_CALL.search(text)),
        least_types=usage.least_types(),
        written=usage.written,
        factors=frozenset(usage.categorical),
    )
