"""Turning an expression into nodes, by reading its syntax tree. No text is ever executed."""

import ast
from functools import reduce
from numbers import Real
from typing import Any
from unicodedata import normalize

import numpy as np

from causalsurv._checks import show, suggest
from causalsurv._typing import Floats, Mask
from causalsurv.data._columns import Levels, plain_label
from causalsurv.exceptions import DataError, SpecificationError
from causalsurv.formula._evaluator import Evaluator
from causalsurv.formula._factors import Basis, Category, contrast_named
from causalsurv.formula._nodes import Node, apply, constant, variable
from causalsurv.formula._operations import AND, FUNCTIONS, NOT, OPERATORS, OR, choose
from causalsurv.formula._parsing import parse_expression
from causalsurv.formula._vocabulary import HISTORY, SHAPES, as_node, as_number

_CONSTANTS = {"np.inf": np.inf, "np.pi": np.pi, "np.e": np.e}


class Compiler:
    """Compiles expressions against a table; knots, centres and levels are learnt on `rows`.

    While an expression is read, its parts are nodes, `Basis` and `Category` objects, or plain
    Python constants such as a list of knots.
    """

    def __init__(self, evaluator: Evaluator, rows: Mask | None = None) -> None:
        self.evaluator = evaluator
        self.rows = evaluator.table.followed if rows is None else rows
        self._target: Levels | None = None

    def variable(self, name: str) -> Node:
        """Return the node for a column."""
        return variable(name, self.evaluator.table.column(name).levels)

    def factor(self, text: str) -> Node | Basis | Category:
        """Compile one factor of a formula."""
        try:
            value = self._visit(parse_expression(text))
            if isinstance(value, str) and self._target is not None:
                return _encode(value, self._target)
            return value if isinstance(value, Basis | Category) else as_node(value)
        except (SpecificationError, DataError) as error:
            raise type(error)(f"In {text!r}: {error}") from None

    def expression(self, source: Any) -> Node:
        """Compile a number, or an expression that gives one value per row."""
        return as_node(self.factor(source) if isinstance(source, str) else source)

    def condition(self, source: Any) -> Node:
        """Compile an expression that holds where it is not 0."""
        if not isinstance(source, str):
            raise SpecificationError(f'A condition is text such as "x == 1", not {show(source)}.')
        return as_number(self.expression(source))

    def value_for(self, target: Node, source: Any) -> Node:
        """Compile a number, label or expression that is to be assigned to a variable."""
        levels = target.levels
        if levels is None or not levels.is_text:
            return as_number(self.expression(source))
        if not isinstance(source, str) or source in levels.labels:
            return _encode(source, levels)
        if source.isidentifier() and source not in self.evaluator.table.names:
            return _encode(source, levels)  # a misspelt label, most likely
        assigning = Compiler(self.evaluator, self.rows)
        assigning._target = levels
        node = assigning.expression(source)
        if node.levels is None or node.levels.labels != levels.labels:
            raise SpecificationError(f"{source!r} does not give a level of {show(target.name)}.")
        return node

    def observed(self, node: Node) -> Floats:
        """Return a node's values on the rows from which to learn."""
        values = self.evaluator.column(node)
        bad = ~np.isfinite(values) & self.rows
        if bad.any():
            raise DataError(
                f"the value is {values[bad][0]} for {self.evaluator.table.who(int(bad.argmax()))}. "
                "Change the expression so that it is finite on every row."
            )
        return values[self.rows]

    def _visit(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value=value):
                return value
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return [self._visit(item) for item in items]
            case ast.Name() | ast.Attribute():
                return self._name(ast.unparse(tree))
            case ast.BinOp(op=ast.BitXor()):
                raise SpecificationError("write powers with **, not ^.")
            case ast.UnaryOp(op=op, operand=operand):
                return _calculate(OPERATORS[type(op)], self._visit(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return _calculate(OPERATORS[type(op)], self._visit(left), self._visit(right))
            case ast.BoolOp(op=op, values=values):
                return _fold(OPERATORS[type(op)], [self._visit(value) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = [self._visit(side) for side in (left, *others)]
                return _fold(AND, [_compare(op, *sides[k : k + 2]) for k, op in enumerate(ops)])
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return self._choose(*map(self._visit, (test, body, orelse)))
            case ast.Call():
                return self._call(tree)
        raise SpecificationError(f"{ast.unparse(tree)!r} is not something a formula can compute.")

    def _name(self, name: str) -> Any:
        if name not in self.evaluator.table.names:
            if name in _CONSTANTS:
                return _CONSTANTS[name]
            if contrast := contrast_named(name):
                return contrast()
            # Python's parser rewrites some characters of a name, such as the micro sign.
            spellings = {normalize("NFKC", str(n)): n for n in self.evaluator.table.names}
            name = spellings.get(name, name)
        return self.variable(name)

    def _call(self, call: ast.Call) -> Any:
        name = ast.unparse(call.func).replace("numpy.", "np.")
        # A history function reads rows outside the fitted ones, so its argument learns from all.
        reader = Compiler(self.evaluator) if name in HISTORY else self
        args = [reader._visit(arg) for arg in call.args]
        options = {str(option.arg): self._visit(option.value) for option in call.keywords}
        if isinstance(call.func, ast.Attribute) and call.func.attr == "isin" and len(args) == 1:
            return _compare(ast.In(), self._visit(call.func.value), args[0])
        if name in FUNCTIONS:
            function, arity = FUNCTIONS[name]
            if len(args) != arity or options:
                raise SpecificationError(f"{name} takes {arity} unnamed argument(s).")
            return _calculate(function, *args)
        known = {"I": lambda x: x, "Q": self.variable, "where": self._choose, **HISTORY}
        known["np.where"] = self._choose
        if name in SHAPES:
            function, args = SHAPES[name], [self.observed, *args]
        elif not (function := known.get(name) or contrast_named(name)):
            raise SpecificationError(
                f"{name} is not a function that formulas know; each must work row by row or on "
                f"one person's history. {suggest(name, [*known, *SHAPES, *FUNCTIONS])}"
            )
        try:
            return function(*args, **options)
        except (SpecificationError, DataError):
            raise
        except (TypeError, ValueError) as error:
            raise SpecificationError(f"{name} cannot take these arguments: {error}") from None

    def _choose(self, condition: Any, if_true: Any, if_false: Any) -> Node:
        if not any(map(_is_text, (if_true, if_false))):
            return as_node(_calculate(choose, condition, if_true, if_false))
        if_true, if_false = _in_one_coding(if_true, if_false, self._target)
        return apply(choose, as_number(condition), if_true, if_false, levels=if_true.levels)


def _calculate(function: Any, *args: Any) -> Any:
    """Apply a numeric function: at once to constants, and column by column to a basis."""
    if all(map(_is_constant, args)):
        with np.errstate(all="ignore"):
            exact = all(isinstance(arg, int) for arg in args)
            result = np.asarray(function(*(np.asarray(arg, dtype=float) for arg in args))).tolist()
            return int(result) if exact and result.is_integer() else result
    bases = [arg for arg in args if isinstance(arg, Basis)]
    if len(bases) == 1:
        return bases[0].map(lambda x: _calculate(function, *(x if a in bases else a for a in args)))
    return apply(function, *map(as_number, args))


def _is_constant(value: Any) -> bool:
    return all(map(_is_constant, value)) if isinstance(value, list) else isinstance(value, Real)


def _fold(function: Any, values: list[Any]) -> Any:
    return reduce(lambda left, right: _calculate(function, left, right), values)


def _compare(op: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(op, ast.In | ast.NotIn):
        if not isinstance(right, list) or not right:
            raise SpecificationError("'in' needs a list of values on its right.")
        found = _fold(OR, [_compare(ast.Eq(), left, item) for item in right])
        return found if isinstance(op, ast.In) else _calculate(NOT, found)
    if type(op) not in OPERATORS:
        raise SpecificationError("compare with == or !=, not with 'is'.")
    if isinstance(op, ast.Eq | ast.NotEq) and (_is_text(left) or _is_text(right)):
        return apply(OPERATORS[type(op)], *_in_one_coding(left, right))
    return _calculate(OPERATORS[type(op)], left, right)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, Node | Category) and as_node(value).is_text)


def _in_one_coding(left: Any, right: Any, levels: Levels | None = None) -> tuple[Node, Node]:
    """Express two labels or text variables in the codes of one set of levels."""
    left, right = (x.node if isinstance(x, Category) else x for x in (left, right))
    codings = [x.levels for x in (left, right) if isinstance(x, Node)] or [levels]
    levels = codings[0]
    if levels is None or not levels.is_text or any(other != levels for other in codings):
        raise SpecificationError(
            "text can only be compared with, or stand in for, a variable that has those labels."
        )
    left, right = (x if isinstance(x, Node) else _encode(x, levels) for x in (left, right))
    return left, right


def _encode(label: Any, levels: Levels) -> Node:
    code = levels.encode(plain_label(label))
    if np.isnan(code):
        raise SpecificationError(
            f"{show(label)} is not a level in the data. {suggest(label, levels.labels)}"
        )
    return constant(code, levels)
