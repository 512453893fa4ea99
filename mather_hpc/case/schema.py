"""The keys of a case. None stands for a default that is worked out from the flow."""

import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from mather_hpc.case.formula import FUNCTIONS, Formula
from mather_hpc.errors import InputError, nearest, shorten

FLOW_SOURCES = ("velocity", "stream", "coefficients", "file")
BALL_KEYS = ("K", "r", "driving_norm", "physical_norm", "follow")


def _number(value: Any, info: ValidationInfo) -> float:
    if isinstance(value, str):
        return float(Formula(value, parameters=info.context or {})({}))
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number, not {shorten(repr(value))}.")
    return float(str(value)[:400]) if isinstance(value, int) else float(value)


def _whole(value: Any, info: ValidationInfo) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    number = _number(value, info)
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {shorten(repr(value))}.")
    return int(number)


def _shift(value: Any) -> Any:
    if isinstance(value, complex):
        return [value.real, value.imag]
    return value if isinstance(value, list | tuple) else [value, 0]


def _formula_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0, lt=1e100)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1, le=10**12)]
Flag = Annotated[bool, Field(strict=True)]
Text = Annotated[str, BeforeValidator(_formula_text)]
Norm = Literal["max", "euclid", "sum"]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _plain(cls, value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


class DynamicsTable(_Table):
    """The keys of [flow] that do not say where the velocity comes from."""

    alpha: Annotated[list[Number], Field(max_length=3)] = []
    epsilon: Positive
    threshold: Annotated[Number, Field(ge=0, lt=1)] = 1e-4
    project: Flag = False
    harmonics: Annotated[Whole, Field(ge=0, le=1000)] | None = None

    @field_validator("alpha")
    @classmethod
    def _turning(cls, alpha: list[float]) -> list[float]:
        if 0 in alpha:
            raise ValueError("holds a zero. Remove it, and write that angle as a constant.")
        return alpha

    @field_validator("epsilon")
    @classmethod
    def _representable(cls, epsilon: float) -> float:
        if epsilon < 1e-100:
            raise ValueError("is so small that its square vanishes. Use 1e-100 or more.")
        return epsilon


class FlowTable(DynamicsTable):
    velocity: Annotated[list[Text], Field(min_length=2, max_length=3)] | None = None
    stream: Text | None = None
    coefficients: str | None = None
    file: str | None = None
    variables: Annotated[list[str], Field(min_length=2, max_length=3)] | None = None
    axes: list[str] | None = None
    parameters: dict[str, Number] = {}

    @model_validator(mode="after")
    def _one_source(self) -> "FlowTable":
        given = [f"flow.{key}" for key in FLOW_SOURCES if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(
                "give exactly one of flow.velocity, flow.stream, flow.coefficients and flow.file; "
                f"the case has {' and '.join(given) or 'none'}."
            )
        for key in ("variables", "axes", "harmonics"):
            if self.file is None and getattr(self, key) is not None:
                raise ValueError(f"flow.{key} goes with flow.file only. Remove it.")
        return self


class DomainTable(_Table):
    size: list[Positive] | None = None
    walls: list[Flag] | None = None
    origin: list[Number] | None = None


class ModesTable(_Table):
    K: Annotated[Whole, Field(ge=0, le=10**6)] | None = None
    r: Annotated[Number, Field(gt=0, le=10**6)] | None = None
    driving_norm: Norm = "max"
    physical_norm: Norm = "euclid"
    follow: list[list[Annotated[Whole, Field(ge=-1000, le=1000)]]] | None = None
    file: str | None = None

    @model_validator(mode="after")
    def _file_or_balls(self) -> "ModesTable":
        for key in BALL_KEYS:
            if self.file and getattr(self, key) != ModesTable.model_fields[key].default:
                raise ValueError(
                    f"modes.file lists the modes, so modes.{key} has no use. Remove one."
                )
        return self


class SpectrumTable(_Table):
    count: Count | None = None
    shift: Annotated[tuple[Number, Number], BeforeValidator(_shift)] | None = None
    window: Annotated[float, BeforeValidator(_number), Field(ge=0)] | None = None
    solver: Literal["auto", "shift-invert", "filter"] = "auto"
    symmetry: Flag = True
    memory_gb: Positive | None = None

    @model_validator(mode="after")
    def _one_selection(self) -> "SpectrumTable":
        if self.shift is not None and self.window is not None:
            raise ValueError("spectrum.window has no use beside spectrum.shift. Remove one.")
        return self


class SetsTable(_Table):
    method: Literal["CS1", "CS2", "CS3", "SEBA"] = "CS1"
    q: Positive = 1.0
    theta0: list[Number] | None = None
    mode: Annotated[Whole, Field(ge=0)] = 0
    sign: Annotated[Literal[1, -1], BeforeValidator(_whole)] = 1
    count: Annotated[Whole, Field(ge=2, le=100)] = 4
    source: Literal["eigenfunction", "propagated", "approximate", "subspace"] = "eigenfunction"
    horizon: Positive | None = None
    dimension: Count | None = None


class ParticlesTable(_Table):
    count: Count | None = None
    dt: Positive | None = None
    check_every: Positive | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    t_max: Positive | None = None
    snapshots: Annotated[list[NonNegative], Field(max_length=2000)] | None = None
    stored: Count = 100_000


class CheckTable(_Table):
    functions: Annotated[Whole, Field(ge=2, le=200)] = 8
    trajectories: Annotated[Whole, Field(ge=2, le=10_000)] = 4
    effort: Positive = 1.0


class Case(_Table):
    flow: FlowTable | None = None  # absent only when the Python API is handed a Flow
    domain: DomainTable = Field(default_factory=DomainTable)
    modes: ModesTable = Field(default_factory=ModesTable)
    spectrum: SpectrumTable = Field(default_factory=SpectrumTable)
    sets: SetsTable = Field(default_factory=SetsTable)
    particles: ParticlesTable = Field(default_factory=ParticlesTable)
    check: CheckTable = Field(default_factory=CheckTable)


def all_keys() -> list[str]:
    keys = []
    for table, field in Case.model_fields.items():
        model: Any = (get_args(field.annotation) or (field.annotation,))[0]
        keys += [table, *(f"{table}.{key}" for key in model.model_fields)]
    return keys


TableT = TypeVar("TableT", bound=_Table)


def validated(
    model: type[TableT], values: Mapping[str, Any], name: str = "", parameters: Any = None
) -> TableT:
    """The table, or one InputError about its first fault."""
    try:
        return model.model_validate(dict(values), context=parameters)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        raise InputError(_describe(fault, name)) from None


def validate_case(values: Mapping[str, Any]) -> Case:
    flow = values.get("flow")
    given = flow.get("parameters") if isinstance(flow, Mapping) else None
    parameters: dict[str, float] = {}
    for name, value in given.items() if isinstance(given, Mapping) else ():
        reserved = name in ("pi", *FUNCTIONS) or (
            name.rstrip("123") in ("x", "theta") and name[-1].isdigit()
        )
        if reserved or not name.isidentifier():
            raise InputError(
                f"flow.parameters: '{shorten(name)}' is taken, or not a name. Rename it."
            )
        one = validated(
            FlowTable,
            {"stream": "0", "epsilon": 1, "parameters": {name: value}},
            "flow",
            parameters,
        )
        parameters |= one.parameters
    return validated(Case, values, parameters=parameters)


def _describe(fault: Any, table: str) -> str:
    parts = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]]
    key = shorten((table + "".join(parts)).lstrip("."))
    if fault["type"] == "extra_forbidden":
        last = str(fault["loc"][-1]).lower()
        elsewhere = [valid for valid in all_keys() if valid.lower().endswith(f".{last}")]
        return (
            f"unknown key {key}. The nearest valid one is {nearest(key, elsewhere or all_keys())}."
        )
    if fault["type"] == "missing":
        return f"{key} is missing. Add it to the case."
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}"
    wanted = "Input should be a table" if fault["type"] == "model_type" else fault["msg"]
    wanted = wanted.replace(" after validation", "").replace("Input should", "it should")
    return f"{key} is {shorten(repr(fault['input']))}, but {wanted[0].lower()}{wanted[1:]}."


def require_length(key: str, values: Any, length: int, each: str) -> None:
    if values is not None and len(values) != length:
        raise InputError(f"{key} has length {len(values)}. Give {length}: one for each {each}.")
