"""From text to terms and syntax trees. Nothing here looks at data or runs code."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from causalsurv._checks import show
from causalsurv.exceptions import SpecificationError

_TOKENS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|(&&?)|(\|\|?)""")


@dataclass(frozen=True)
class Factor:
    """One of the things that a term multiplies: a column's name, or an expression."""

    text: str
    is_name: bool


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's response, if it has one, and its terms; the intercept has no factors."""

    response: str | None
    terms: tuple[tuple[Factor, ...], ...]


def parse_formula(formula: Any) -> ParsedFormula:
    """Split ``"y ~ a * b"``, or a right-hand side alone, into terms."""
    if not isinstance(formula, str):
        raise SpecificationError(f'A formula is text such as "y ~ a + b", not {show(formula)}.')
    return _parse_formula(formula)


@lru_cache(maxsize=256)
def _parse_formula(formula: str) -> ParsedFormula:
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise SpecificationError(f"Cannot read the formula {formula!r}: {reason}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    sides = [right] if left is None else [left, right]
    if not all(hasattr(term, "factors") for side in sides for term in side):
        raise SpecificationError(f"The formula {formula!r} has several parts; remove the '|'.")
    response = None
    if left is not None:
        factors = [factor for term in left for factor in term.factors]
        if len(factors) != 1 or factors[0].eval_method.value != "lookup":
            raise SpecificationError(
                f"The left side of {formula!r} must be one column's name. To model its logarithm, "
                "use models.LogNormal."
            )
        response = factors[0].expr
    terms = tuple(
        tuple(
            Factor(factor.expr, factor.eval_method.value == "lookup")
            for factor in term.factors
            if (factor.expr, factor.eval_method.value) != ("1", "literal")
        )
        for term in right
    )
    return ParsedFormula(response, terms)


def parse_expression(text: str) -> ast.expr:
    """Parse an expression, in which ``&`` and ``|`` bind as loosely as in R and pandas.query."""

    def rewrite(match: re.Match[str]) -> str:
        string, quoted_name, conjunction, _ = match.groups()
        if quoted_name is not None:
            return f"Q({quoted_name!r})"
        return string or (" and " if conjunction else " or ")

    try:
        return ast.parse(f"({_TOKENS.sub(rewrite, text)}\n)", mode="eval").body
    except (SyntaxError, ValueError):
        hint = " To compare, write ==." if re.search(r"(?<![=!<>])=(?!=)", text) else ""
        raise SpecificationError(f"Cannot read the expression {text!r}.{hint}") from None
