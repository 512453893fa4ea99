"""Formulas compiled for particles: one straight run of NumPy's vector loops, with no repeats.

The formula is traced once. A stream function is differentiated on the way, in forward mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mather_hpc.inputs.case.formula import Formula

# For y = f(x) or f(a, b): the derivative by each argument
_PARTIALS: dict[Any, Callable[..., tuple]] = {
    np.add: lambda y, a, b: (1.0, 1.0),
    np.subtract: lambda y, a, b: (1.0, -1.0),
    np.multiply: lambda y, a, b: (b, a),
    np.divide: lambda y, a, b: (1 / b, -y / b),
    np.power: lambda y, a, b: (b * a ** (b - 1), y * np.log(a)),
    np.minimum: lambda y, a, b: (0.5 - 0.5 * np.sign(a - b), 0.5 + 0.5 * np.sign(a - b)),
    np.maximum: lambda y, a, b: (0.5 + 0.5 * np.sign(a - b), 0.5 - 0.5 * np.sign(a - b)),
    np.arctan2: lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    np.negative: lambda y, x: (-1.0,),
    np.positive: lambda y, x: (1.0,),
    np.abs: lambda y, x: (np.sign(x),),
    np.sin: lambda y, x: (np.cos(x),),
    np.cos: lambda y, x: (-np.sin(x),),
    np.tan: lambda y, x: (1 + y * y,),
    np.sinh: lambda y, x: (np.cosh(x),),
    np.cosh: lambda y, x: (np.sinh(x),),
    np.tanh: lambda y, x: (1 - y * y,),
    np.exp: lambda y, x: (y,),
    np.log: lambda y, x: (1 / x,),
    np.log10: lambda y, x: (float(np.log10(np.e)) / x,),
    np.sqrt: lambda y, x: (0.5 / y,),
    np.arcsin: lambda y, x: (1 / np.sqrt(1 - x * x),),
    np.arccos: lambda y, x: (-1 / np.sqrt(1 - x * x),),
    np.arctan: lambda y, x: (1 / (1 + x * x),),
}


class _Slot(NamedTuple):
    """Where a value is kept while the program runs."""

    number: int


class _Instruction(NamedTuple):
    function: Any
    arguments: tuple[_Slot | float, ...]


class _Term(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array, and records what is done to it."""

    def __init__(self, trace: "_Trace", slot: _Slot) -> None:
        self.trace, self.slot = trace, slot

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **kwargs: Any) -> Any:
        return self.trace.call(ufunc, *inputs)


class _Trace:
    def __init__(self, inputs: int) -> None:
        self.inputs = [_Term(self, _Slot(number)) for number in range(inputs)]
        self.slots: dict[_Instruction, _Slot] = {}  # in the order of execution

    def call(self, function: Any, *arguments: Any) -> Any:
        first, last = (None if isinstance(a, _Term) else a for a in (arguments[0], arguments[-1]))
        if function is np.multiply and 0 in (first, last):
            return 0.0
        neutral = {np.add: 0, np.multiply: 1}.get(function)
        if neutral is not None and neutral in (first, last):
            return arguments[1] if first == neutral else arguments[0]
        operands = tuple(a.slot if isinstance(a, _Term) else float(a) for a in arguments)
        new = _Slot(len(self.inputs) + len(self.slots))
        return _Term(self, self.slots.setdefault(_Instruction(function, operands), new))

    def derivatives(self, value: Any, variables: Sequence[_Term]) -> list[Any]:
        recorded, found = list(self.slots.items()), []
        for variable in variables:
            slopes: dict[Any, Any] = {variable.slot: 1.0}
            for (function, operands), slot in recorded:
                if any(operand in slopes for operand in operands):
                    terms = (_Term(self, a) if isinstance(a, _Slot) else a for a in operands)
                    partials = _PARTIALS[function](_Term(self, slot), *terms)
                    slopes[slot] = sum(
                        partial * slopes[operand]
                        for partial, operand in zip(partials, operands, strict=True)
                        if operand in slopes
                    )
            found.append(slopes.get(value.slot, 0.0) if isinstance(value, _Term) else 0.0)
        return found


@dataclass(frozen=True)
class Program:
    """Called with θ and x, a row for each coordinate. It works in the precision of x.

    What depends on θ alone is worked out at the shape of θ, and in double precision.
    """

    in_time: list[tuple[_Slot, _Instruction]]
    in_space: list[tuple[_Slot, _Instruction]]
    results: list[_Slot | float]

    @classmethod
    def of(
        cls, formulas: Sequence[Formula], names: Sequence[str], angles: int, curl: bool = False
    ) -> "Program":
        """With `curl`, of (−∂ψ/∂x2, ∂ψ/∂x1) for the one formula ψ."""
        trace = _Trace(len(names))
        variables = dict(zip(names, trace.inputs, strict=True))
        with np.errstate(all="ignore"):
            values = [formula(variables, real=True) for formula in formulas]
            if curl:
                d1, d2 = trace.derivatives(values[0], trace.inputs[angles:])
                values = [-d2, d1]
        results = [value.slot if isinstance(value, _Term) else float(value) for value in values]
        needed, spatial = set(results), {term.slot for term in trace.inputs[angles:]}
        for instruction, slot in reversed(trace.slots.items()):
            if slot in needed:
                needed.update(instruction.arguments)
        for instruction, slot in trace.slots.items():
            if spatial.intersection(instruction.arguments):
                spatial.add(slot)
        kept = [(slot, instruction) for instruction, slot in trace.slots.items() if slot in needed]
        return cls(
            [pair for pair in kept if pair[0] not in spatial],
            [pair for pair in kept if pair[0] in spatial],
            results,
        )

    def __call__(self, theta: np.ndarray, x: np.ndarray) -> list[Any]:
        values: dict[Any, Any] = {_Slot(number): angle for number, angle in enumerate(theta)}
        with np.errstate(all="ignore"):
            _execute(self.in_time, values)
            values = {slot: value.astype(x.dtype) for slot, value in values.items()}
            values |= {_Slot(number): row for number, row in enumerate(x, len(theta))}
            _execute(self.in_space, values)
        return [values.get(result, result) for result in self.results]


def _execute(instructions: list[tuple[_Slot, _Instruction]], values: dict[Any, Any]) -> None:
    for slot, (function, arguments) in instructions:
        values[slot] = function(*map(values.get, arguments, arguments))
