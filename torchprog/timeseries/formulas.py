"""Functions of time written as text, such as "t**0.6 * sin(t)", which a config or a model file can hold."""

import ast
from collections.abc import Callable

import torch
from torch import Tensor

from torchprog.errors import OptionError

_FUNCTIONS = {name: getattr(torch, name) for name in ("sin", "cos", "exp", "log", "sqrt", "tanh")}
_OPERATORS: dict[type, Callable[[Tensor, Tensor], Tensor]] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Pow: torch.pow,
}


def evaluate(formula: str, t: Tensor) -> Tensor:
    """The formula at each time. It is read as arithmetic, and never run as Python."""

    def value(node: ast.expr) -> Tensor:
        match node:
            case ast.Name(id="t"):
                return t
            case ast.Constant(value=int() | float() as number):
                return t.new_tensor(float(number))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -value(operand)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument))
        raise SyntaxError

    try:
        return value(ast.parse(formula.strip(), mode="eval").body).expand_as(t)
    except (SyntaxError, ValueError, AttributeError, OverflowError, RecursionError, MemoryError):
        raise OptionError(
            f"Cannot read the formula {formula!r}. Write it as text, with t, numbers, + - * / ** and "
            f"{', '.join(_FUNCTIONS)}."
        ) from None
