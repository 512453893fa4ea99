"""Formulas: parsed against a whitelist into a list of NumPy calls, and never executed as code."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from copy import copy
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from mather_hpc.errors import InputError, nearest, shorten

LONGEST = 50_000  # characters
DEEPEST = 100  # brackets within brackets

CONSTANTS = {"pi": math.pi, "e": math.e}
_ALIASES = {"x": "x1", "y": "x2", "z": "x3", "theta": "theta1"}


# These are written so that a complex step differentiates them.
def _abs(x: Any) -> Any:
    return x * np.sign(np.real(x))


def _min(*terms: Any) -> Any:
    return reduce(lambda a, b: np.where(np.real(a) > np.real(b), b, a + 0 * b), terms)


def _max(*terms: Any) -> Any:
    return -_min(*map(np.negative, terms))


def _atan2(y: Any, x: Any) -> Any:
    angle = np.arctan2(np.real(y), np.real(x))
    return (
        angle + 1j * np.imag(y * np.conj(x)) / np.abs(x**2 + y**2)
        if np.iscomplexobj(x + y)
        else angle
    )


def _power(base: Any, exponent: Any) -> Any:
    """Small whole powers are multiplied out: np.power is slow, above all for a negative base."""
    if isinstance(exponent, float) and exponent in range(1, 9):
        return reduce(np.multiply, [base] * int(exponent))
    return np.power(base, exponent)


def _sech(x: Any) -> Any:
    return 1 / np.cosh(x)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "arcsin", "arccos", "arctan")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
    "abs": _abs,
}
# Parameters may have these names, as they could before the functions were there.
_MORE_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{"sech": _sech, "ln": np.log, "log10": np.log10},
    **{"min": _min, "max": _max, "atan2": _atan2, "arctan2": _atan2},
}
# Their plain counterparts, for real arguments
REAL_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    _abs: np.abs,
    _min: lambda *terms: reduce(np.minimum, terms),
    _max: lambda *terms: reduce(np.maximum, terms),
    _atan2: np.arctan2,
}
_ARGUMENTS = {_min: range(2, 100), _max: range(2, 100), _atan2: range(2, 3)}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: _power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_SPELLINGS = str.maketrans(
    {"^": "**", "π": "pi", "θ": "theta", "·": "*", "×": "*", "−": "-"} | {"²": "**2", "³": "**3"}
)

# A value, a variable, or a call and its arity
Step = float | np.ndarray | str | tuple[Callable[..., Any], int]


class Formula:
    """A real function of named variables."""

    def __init__(
        self, text: str, variables: Collection[str] = (), parameters: Mapping[str, float] = {}
    ) -> None:
        self._text, self._variables = text, variables
        self._constants = {**CONSTANTS, **parameters}
        self._steps: list[Step] = []
        # No recursion: a sum of many terms is a deep tree.
        pending: list[ast.expr | tuple[Callable[..., Any], int]] = [self._parse()]
        while pending:
            item = pending.pop()
            if isinstance(item, tuple):
                self._add_call(*item)
            elif isinstance(item, ast.Constant | ast.Name):
                self._steps.append(self._leaf(item))
            else:
                function, arguments = self._call(item)
                pending += [(function, len(arguments)), *reversed(arguments)]

    def __call__(self, values: Mapping[str, Any], real: bool = False) -> Any:
        """With `real`, the values meet nothing but NumPy's ufuncs, and cannot be complex."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):  # the caller says where the result is not finite
            for step in self._steps:
                if isinstance(step, tuple):
                    function, arity = step
                    function = REAL_FUNCTIONS.get(function, function) if real else function
                    stack[-arity:] = [function(*stack[-arity:])]
                else:
                    stack.append(values[step] if isinstance(step, str) else step)
        return stack[0]

    def given(self, values: Mapping[str, np.ndarray]) -> "Formula":
        """With all that depends on these variables alone worked out, once."""
        rest = copy(self)
        rest._steps = steps = list[Step]()
        with np.errstate(all="ignore"):
            for step in self._steps:
                arguments = steps[-step[1] :] if isinstance(step, tuple) else []
                if isinstance(step, tuple) and not any(
                    isinstance(a, str | tuple) for a in arguments
                ):
                    steps[-step[1] :] = [step[0](*arguments)]
                else:
                    steps.append(values.get(step, step) if isinstance(step, str) else step)
        return rest

    def _refusal(self, reason: str) -> InputError:
        return InputError(f'the formula "{shorten(self._text)}" {reason}')

    def _parse(self) -> ast.expr:
        if len(self._text) > LONGEST:
            raise self._refusal(
                f"is longer than the limit of {LONGEST:,} characters. Use flow.coefficients."
            )
        source = " ".join(self._text.translate(_SPELLINGS).split())
        source = re.sub(r"\b(np|numpy|math)\.(?=[a-z])", "", source)
        source = re.sub(r"(?<![\w.])(\d+\.?\d*)pi\b", r"\1*pi", source)
        if stray := re.search(r"[^\w\s.,+\-*/()]", source):
            raise self._refusal(
                f"does not parse: '{stray[0]}' is not allowed. Use numbers with a decimal point, "
                "names, + - * / ^, round brackets and functions."
            )
        too_deep = self._refusal(
            f"is nested past the limit of {DEEPEST} brackets or about 2,000 operations in a row. "
            "Simplify it, or use flow.coefficients."
        )
        if max(accumulate((c == "(") - (c == ")") for c in source), default=0) > DEEPEST:
            raise too_deep
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(source, mode="eval").body
        except SyntaxError as error:
            near = source[max((error.offset or len(source)) - 8, 0) :][:16]
            raise self._refusal(
                f'does not parse near "{near}". Check the brackets, write every product with *, '
                "and do not name a parameter after a Python keyword such as lambda."
            ) from None
        except (RecursionError, MemoryError):
            raise too_deep from None

    def _leaf(self, node: ast.Constant | ast.Name) -> Step:
        if isinstance(node, ast.Name):
            if node.id in self._variables:
                return node.id
            if node.id in self._constants:
                return float(self._constants[node.id])
            if _ALIASES.get(node.id) in self._variables:
                return _ALIASES[node.id]
            if node.id in ("t", "time") and self._variables:
                raise self._refusal(
                    "uses the time t. A driven flow is written in its angles θ = αt, in turns: for "
                    "cos(2*pi*t), write cos(2*pi*theta1) and set flow.alpha = [1]. "
                    "For a flow that never repeats, set flow.span."
                )
            names = [*self._variables, *self._constants]
            raise self._refusal(
                f"uses the unknown name '{shorten(node.id)}'. The nearest of "
                f"{', '.join(names)} is '{nearest(node.id, names)}'. Constants go in "
                "flow.parameters, and each theta needs a frequency in flow.alpha."
            )
        if type(node.value) not in (int, float):
            raise self._refusal(f"holds {node.value!r}. Use real numbers only.")
        return self._finite(float(repr(node.value)[:400]))

    def _call(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)], [node.left, node.right]
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)], [node.operand]
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = (FUNCTIONS | _MORE_FUNCTIONS).get(node.func.id)
            if function and len(node.args) in _ARGUMENTS.get(function, (1,)) and not node.keywords:
                return function, node.args
            raise self._refusal(
                f"calls '{shorten(node.func.id)}'. Use {', '.join(FUNCTIONS | _MORE_FUNCTIONS)}, "
                "with one argument but for the last four, and write every product with *."
            )
        raise self._refusal(
            "is not plain arithmetic. Use numbers with a decimal point, names, + - * / ^ and the "
            f"functions {', '.join(FUNCTIONS)}, and write every product with *."
        )

    def _add_call(self, function: Callable[..., Any], arity: int) -> None:
        """Fold constants now, so that one that overflows is refused at once."""
        arguments = self._steps[-arity:]
        if all(isinstance(argument, float) for argument in arguments):
            with np.errstate(all="ignore"):
                self._steps[-arity:] = [self._finite(float(function(*arguments)))]
        else:
            self._steps.append((function, arity))

    def _finite(self, value: float) -> float:
        if not math.isfinite(value):
            raise self._refusal(
                f"holds a constant that is not finite ({value}). Look for an overflow, a division "
                "by zero or the root of a negative number."
            )
        return value
