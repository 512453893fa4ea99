"""Every key of a case, with its type and default: a pydantic model for each TOML table.

docs/case-file.md says what the keys mean. None stands for a default that is worked out from the
flow. `validated` and `validate_case` make the tables; `values.py` has the types of their values.

The annotated types accept more than their names say: a `Number` may be a constant formula, and a
`Length`, `Duration`, `Time`, `Frequency` or `Coordinate` may carry a unit, as "5 km" does. All
become floats. A `Height` or `ScalarField` is a formula, a variable of the data or a function.
"""

from collections.abc import Mapping, Sized
from contextlib import suppress
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from mather_hpc.errors import InputError, shorten
from mather_hpc.inputs.case.faults import describe_first_fault
from mather_hpc.inputs.case.region_keys import checked_region
from mather_hpc.inputs.case.values import (
    ComplexPair,
    Coordinate,
    Count,
    Diffusivity,
    Duration,
    Evaporation,
    FileName,
    FileNames,
    Flag,
    FormulaText,
    Frequency,
    Height,
    Length,
    LengthWithUnit,
    NonNegativeOrInfinite,
    Number,
    NumberContext,
    Positive,
    Projection,
    ScalarField,
    Selection,
    Span,
    Speed,
    Time,
    TimeWithUnit,
    VerticalDiffusivity,
    Whole,
    as_list,
    scalar_field,
    whole_number,
)
from mather_hpc.inputs.units import SI, Units

MOST_LAYERS = 200
MOST_ANGLES = 6  # the most driving frequencies
# The names of a 2D box's sides, for domain.open and domain.rivers
SIDES = ("x1_min", "x1_max", "x2_min", "x2_max")
# In each of these groups, the keys of [flow] rule each other out.
NOISES = ("epsilon", "diffusivity")
DRIVINGS = ("alpha", "periods", "tides", "span", "cycle")
FLOW_SOURCES = ("velocity", "stream", "coefficients", "file")
# The keys of [modes] that describe the set S by balls, where modes.file would list it
BALL_KEYS = ("K", "r", "driving_norm", "physical_norm", "follow", "generators")

Regions = dict[str, Annotated[Any, BeforeValidator(checked_region)]]
Norm = Literal["max", "euclid", "sum"]


class _Origin(NamedTuple):
    """What a table was validated from, so that it can be read again in other units."""

    values: Mapping[str, Any]
    name: str
    context: NumberContext


class CaseTable(BaseModel):
    """A frozen table that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    _origin: _Origin = PrivateAttr()  # only the outermost table has it

    @property
    def has_units(self) -> bool:
        """Whether any number in the table was written with a unit."""
        return self._origin.context.met_units

    def in_units(self, units: Units | Mapping[str, str] | None) -> Self:
        """Return the table with its quantities converted to these units.

        They are first read in SI, since the data that decides the units is not yet open.
        """
        if units is None or not self.has_units:
            return self
        values, name, context = self._origin
        system = units if isinstance(units, Units) else Units(**units)
        return validated(type(self), values, name, context.parameters, system)

    @field_validator("*", mode="before")
    @classmethod
    def _without_numpy_types(cls, value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _layers(value: Any, info: ValidationInfo) -> bool | int | None:
    if value is None or isinstance(value, bool):
        return value
    with suppress(ValueError, InputError):
        if 1 <= (count := whole_number(value, info)) <= MOST_LAYERS:
            return count
    raise ValueError(f"must be true, false, or a whole number from 1 to {MOST_LAYERS}.")


class DynamicsTable(CaseTable):
    """The keys of [flow] that do not say where the velocity comes from."""

    alpha: Annotated[list[Frequency], BeforeValidator(as_list), Field(max_length=MOST_ANGLES)] = []
    periods: Annotated[list[Duration], BeforeValidator(as_list), Field(max_length=MOST_ANGLES)] = []
    # Names of tidal constituents, such as M2
    tides: Annotated[list[str], BeforeValidator(as_list)] = []
    span: Span = None  # the stretch of time of a flow that never repeats
    cycle: Span = None  # a stretch of time that is repeated for ever
    epsilon: Positive | None = None
    diffusivity: Diffusivity = None
    threshold: Annotated[Number, Field(ge=0, lt=1)] = 1e-4  # Γ_S drops v̂ below this share
    project: Flag = False  # remove the velocity's divergent part, and do not refuse it
    # The highest order of the harmonics in time that are fitted to data
    harmonics: Annotated[Whole, Field(ge=0, le=1000)] | None = None
    depth: Height = None  # of the water, positive downward
    elevation: Height = None  # of the surface; the water column is depth + elevation
    least_depth: Length | None = None  # the film of water that is left where the ground falls dry
    evaporation: Evaporation = None  # net of rain, as a length over a time
    # True for the input's own layers, false for the mean over the depth, or their number
    layers: Annotated[bool | int | None, BeforeValidator(_layers)] = None
    vertical_diffusivity: VerticalDiffusivity = None

    @property
    def is_layered(self) -> bool:
        """Whether more than one layer is to be solved."""
        return self.layers is True or (self.layers or 1) > 1

    @property
    def names_driving(self) -> bool:
        """Whether any key says how the flow depends on time."""
        return any(getattr(self, key) for key in DRIVINGS)

    @property
    def diffusivity_field(self) -> Any:
        """The diffusivity's formula, variable or function, or None if it is a constant."""
        return None if isinstance(self.diffusivity, float) else self.diffusivity

    @model_validator(mode="after")
    def _no_conflicts(self) -> "DynamicsTable":
        for keys in (NOISES, DRIVINGS):
            given = [f"flow.{key}" for key in keys if getattr(self, key)]
            if len(given) > 1:
                raise ValueError(f"{' and '.join(given)} rule each other out. Remove one.")
        if self.epsilon is None and self.diffusivity is None:
            raise ValueError("flow.diffusivity is missing. Add it to the case, or flow.epsilon.")
        if self.vertical_diffusivity is not None and self.layers is None:
            raise ValueError("flow.vertical_diffusivity mixes layers. Set flow.layers = true.")
        if self.elevation is not None and self.depth is None:
            raise ValueError("flow.elevation needs flow.depth: the water is as deep as their sum.")
        return self

    @field_validator("alpha")
    @classmethod
    def _no_zero_frequency(cls, alpha: list[float]) -> list[float]:
        if 0 in alpha:
            raise ValueError("holds a zero. Remove it, and write that angle as a constant.")
        return alpha

    @field_validator("epsilon")
    @classmethod
    def _representable(cls, epsilon: float | None) -> float | None:
        if epsilon is not None and epsilon < 1e-100:
            raise ValueError("is so small that its square vanishes. Use 1e-100 or more.")
        return epsilon


class ScaleTable(CaseTable):
    """flow.scale: the physical size of the pixels and frames in which a camera's data counts."""

    length: LengthWithUnit = None  # the width of a pixel
    time: TimeWithUnit = None  # from one frame to the next


class DataTable(DynamicsTable):
    """The keys of [flow] for a dataset that is already open: the dynamics, and how to read it."""

    # The names of the velocity's components
    variables: Annotated[list[str], Field(min_length=2, max_length=3)] | None = None
    axes: list[str] | None = None  # the order of their axes, such as ["t", "x2", "x1"]
    select: Selection = {}  # a value or a range to keep of each named coordinate
    units: dict[str, str] = {}  # by variable, in place of the file's
    phases: dict[str, str] = {}  # in a tidal atlas, the variable of each amplitude's phase
    missing: Number | None = None  # a fill value that the file does not declare
    # The side of its cell's centre on which a component lies
    staggered: Literal["after", "before"] | None = None
    # Where the components point; the last two are for a speed and a bearing
    directions: Literal["grid", "east-north", "towards", "from"] | None = None
    model: str | None = None  # the ocean or river model by whose conventions the file is read
    crs: Projection = None  # the map projection of x and y
    scale: ScaleTable | None = None
    y_down: bool | None = None  # whether figures show y pointing down, as in a camera's image
    parameters: dict[str, Number] = {}  # constants that formulas may use


class FlowTable(DataTable):
    """All of [flow], with the four sources of the velocity."""

    velocity: Annotated[list[FormulaText], Field(min_length=2, max_length=3)] | None = None
    stream: FormulaText | None = None
    coefficients: str | None = None
    file: FileNames = None

    @model_validator(mode="after")
    def _one_source(self) -> "FlowTable":
        given = [f"flow.{key}" for key in FLOW_SOURCES if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(
                "give exactly one of flow.velocity, flow.stream, flow.coefficients and flow.file; "
                f"the case has {' and '.join(given) or 'none'}."
            )
        if self.layers is not None and len(self.velocity or ()) == 3:
            raise ValueError(
                "in layers, the vertical velocity follows from the other two. Remove it from "
                "flow.velocity."
            )
        if self.file is None:
            for_reading = DataTable.model_fields.keys() - DynamicsTable.model_fields.keys()
            for key in (*sorted(for_reading - {"parameters"}), "harmonics"):
                if getattr(self, key) not in (None, {}):
                    raise ValueError(f"flow.{key} goes with flow.file only. Remove it.")
        return self


def _stretch_of_boundary(value: Any) -> Any:
    """Return a list of sides, true or false, or a field that is positive on the stretch."""
    if isinstance(value, str) and value in SIDES:
        return [value]
    if isinstance(value, list | tuple) and not set(map(str, value)) <= set(SIDES):
        raise ValueError(f"a list must name sides from {', '.join(SIDES)}.")
    return value if isinstance(value, bool | list | tuple) else scalar_field(value)


def _rivers(value: Any) -> Any:
    """Return a list of points, a stretch of the boundary, or False if there are no rivers."""
    if value is True:
        raise ValueError("true leaves no way out. Give points, name sides, or give a formula.")
    if not isinstance(value, list | tuple) or any(isinstance(each, str) for each in value):
        return _stretch_of_boundary(value)
    if not len(value):
        return False
    try:
        points = np.array(value, float, ndmin=2)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[1:] != (2,) or not np.isfinite(points).all():
        raise ValueError("a list must hold points [x1, x2], or the names of sides.")
    return points.tolist()


class DomainTable(CaseTable):
    """[domain]: the box or region that holds the water, its boundary, and the kind of space."""

    size: list[Length] | None = None
    walls: list[Flag] | None = None  # for each axis, whether it has walls or is periodic
    origin: list[Coordinate] | None = None
    inside: ScalarField = None  # positive in the fluid
    mesh: FileName | None = None
    # The data's variable that is zero on land; False if it has no land
    mask: str | Literal[False] | None = None
    # What lies beyond the edge of data that is always missing
    gaps: Literal["land", "open"] = "land"
    # Where fluid leaves for good
    open: Annotated[Any, BeforeValidator(_stretch_of_boundary)] = None
    rivers: Annotated[Any, BeforeValidator(_rivers)] = None  # where rivers enter
    within: str | None = None  # the region to which the flow is restricted
    space: Literal["auto", "waves", "mesh"] = "auto"
    spacing: Length | None = None  # the size of the triangles

    @property
    def river_points(self) -> list[list[float]]:
        """The points [x1, x2] that domain.rivers lists, if it lists points."""
        if isinstance(self.rivers, list) and not isinstance(self.rivers[0], str):
            return self.rivers
        return []

    @property
    def mouths(self) -> Any:
        """The stretch of the boundary that domain.rivers marks, in a form of domain.open.

        These are the rivers' mouths. It is None if domain.rivers lists points, or is not given.
        """
        return None if self.river_points else self.rivers


class FlowKeys(CaseTable):
    """The tables that describe a flow whose velocity is a Python function."""

    flow: DynamicsTable
    domain: DomainTable = Field(default_factory=DomainTable)
    regions: Regions = {}

    @property
    def parameters(self) -> Mapping[str, float]:
        """The constants that formulas may use."""
        return self.flow.parameters if isinstance(self.flow, DataTable) else {}


class DataKeys(FlowKeys):
    """The tables that describe a flow whose velocity is in a dataset."""

    flow: DataTable


class CaseFlowKeys(DataKeys):
    """The tables of a case that describe its flow, and say where the velocity comes from."""

    flow: FlowTable


class RegionKeys(CaseTable):
    """The regions that the API may add to a flow which is already made."""

    regions: Regions = {}
    within: str | None = None


class ModesTable(CaseTable):
    """[modes]: the set S of modes (m, n), within ‖m‖ ≤ K and ‖n‖ ≤ r or as a file lists them."""

    K: Annotated[Whole, Field(ge=0, le=10**6)] | None = None
    r: Annotated[Number, Field(gt=0, le=10**6)] | None = None
    driving_norm: Norm | None = None
    physical_norm: Norm = "euclid"
    # A matrix B, with a row for each angle, which makes the bound ‖m − Bn‖ ≤ K
    follow: list[list[Annotated[Whole, Field(ge=-1000, le=1000)]]] | None = None
    # On a mesh, rows m; the harmonics are then the sums of up to K of them
    generators: list[list[Annotated[Whole, Field(ge=-10_000, le=10_000)]]] | None = None
    file: str | None = None

    @model_validator(mode="after")
    def _file_or_balls(self) -> "ModesTable":
        for key in BALL_KEYS:
            if self.file and getattr(self, key) != ModesTable.model_fields[key].default:
                raise ValueError(
                    f"modes.file lists the modes, so modes.{key} has no use. Remove one."
                )
        if self.generators and self.driving_norm:
            raise ValueError(
                "modes.generators and modes.driving_norm rule each other out. Remove one."
            )
        return self


class SpectrumTable(CaseTable):
    """[spectrum]: which eigenvalues are wanted, how accurately, and from which solver."""

    count: Count | None = None
    shift: ComplexPair | None = None  # the eigenvalues nearest to this are kept
    window: NonNegativeOrInfinite | None = None  # or else the rightmost with |Im z| up to this
    solver: Literal["auto", "shift-invert", "filter", "return-map", "iterative"] = "auto"
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 0.02  # the relative error allowed in λ
    symmetry: Flag = True  # whether blocks are split by the flow's reflections
    memory_gb: Positive | None = None  # of one rank

    @model_validator(mode="after")
    def _one_selection(self) -> "SpectrumTable":
        if self.shift is not None and self.window is not None:
            raise ValueError("spectrum.window has no use beside spectrum.shift. Remove one.")
        return self


class SetsTable(CaseTable):
    """[sets]: from which function g the coherent sets are made, and by which rule."""

    method: Literal["CS1", "CS2", "CS3", "SEBA"] | None = None
    q: Positive = 1.0  # the level of CS2, CS3 and SEBA
    theta0: list[Number] | None = None
    mode: Annotated[Whole, Field(ge=0)] = 0  # the eigenpair, from the rightmost non-neutral one
    sign: Annotated[Literal[1, -1], BeforeValidator(whole_number)] = 1
    count: Annotated[Whole, Field(ge=1, le=100)] | None = None  # SEBA's number of sets
    source: Literal["eigenfunction", "propagated", "approximate", "subspace", "adjoint"] = (
        "eigenfunction"
    )
    horizon: Duration | None = None  # the time T of "approximate" and "subspace"
    dimension: Count | None = None  # of the bundle of "subspace"


class ParticlesTable(CaseTable):
    """[particles]: the simulation that measures how long the sets keep their particles."""

    count: Count | None = None
    dt: Duration | None = None
    # The time between tests of whether a particle is in its set
    check_every: Duration | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    t_max: Duration | None = None
    # The times at which positions are stored
    snapshots: Annotated[list[Time], Field(max_length=2000)] | None = None
    stored: Count = 100_000  # about how many particles each snapshot keeps


class CheckTable(CaseTable):
    """[check]: the size of the search for Lyapunov exponents, and a factor on every budget."""

    functions: Annotated[Whole, Field(ge=2, le=200)] = 8  # the number of Lyapunov exponents
    trajectories: Annotated[Whole, Field(ge=2, le=10_000)] = 4  # independent orbits of θ
    effort: Positive = 1.0


def _point(value: Any) -> Any:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) not in (2, 3):
        raise ValueError("must be a point [x1, x2], or [x1, x2, sigma].")
    return list(value)


def _between_bed_and_surface(point: list[float]) -> list[float]:
    if len(point) == 3 and not -1 <= point[2] <= 0:
        raise ValueError(
            f"has sigma = {point[2]:g}. Give a share of the depth, from -1 at the bed to 0 at the "
            "surface."
        )
    return point


def _point_or_region(value: Any, as_point: ValidatorFunctionWrapHandler) -> Any:
    return value if isinstance(value, str) else as_point(value)


def _sources(value: Any, as_table: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(value, str) and value != "regions":
        raise ValueError(
            'must be "regions", or a table such as { outfall = { at = .., load = 1 } }.'
        )
    return value if isinstance(value, str) else as_table(value)


Point = Annotated[list[Number], BeforeValidator(_point), AfterValidator(_between_bed_and_surface)]
_AS_IT_IS = PlainSerializer(lambda value: value)  # pydantic would warn of a text in its place


class SourceTable(CaseTable):
    """One of a tracer's sources."""

    at: Annotated[Point, WrapValidator(_point_or_region), _AS_IT_IS]  # or a region's name
    load: Annotated[Frequency, Field(ge=0, lt=1e30)]  # an amount per unit of time
    radius: Length | None = None  # over which a point's load is spread

    @model_validator(mode="after")
    def _radius_of_a_point(self) -> "SourceTable":
        if self.radius and isinstance(self.at, str):
            raise ValueError("a region's load is spread over all of it. Remove the radius.")
        return self


class TracerTable(CaseTable):
    """[tracers.NAME]: a substance that the water carries, and where it comes from."""

    t90: Duration | None = None  # in which decay leaves a tenth
    decay: Annotated[Frequency, Field(ge=0)] | None = None
    settling: Speed = 0.0  # at which it sinks, to be lost at the bed
    sea: Annotated[Number, Field(ge=0, lt=1e30)] = 0.0  # its concentration in water that comes in
    river: Annotated[Number, Field(ge=0, lt=1e30)] = 0.0
    # Or "regions", for a load of 1 in each
    sources: Annotated[dict[str, SourceTable], WrapValidator(_sources), _AS_IT_IS] = {}

    @model_validator(mode="after")
    def _one_decay(self) -> "TracerTable":
        if self.t90 is not None and self.decay is not None:
            raise ValueError("t90 and decay rule each other out. Remove one.")
        return self


class TracerKeys(CaseTable):
    """The tracers and receptors that the API takes."""

    tracers: dict[str, TracerTable] = {}
    receptors: dict[str, Point] = {}


class Case(CaseTable):
    """A whole case file."""

    title: str | None = None  # of the report; no result depends on it
    flow: FlowTable | None = None  # absent only when the Python API is handed a Flow
    domain: DomainTable = Field(default_factory=DomainTable)
    regions: Regions = {}
    tracers: dict[str, TracerTable] = {}
    receptors: dict[str, Point] = {}
    modes: ModesTable = Field(default_factory=ModesTable)
    spectrum: SpectrumTable = Field(default_factory=SpectrumTable)
    sets: SetsTable = Field(default_factory=SetsTable)
    particles: ParticlesTable = Field(default_factory=ParticlesTable)
    check: CheckTable = Field(default_factory=CheckTable)

    def flow_keys(self) -> CaseFlowKeys:
        """Return the tables that describe the flow. They have units if any table has."""
        if self.flow is None:
            raise InputError("the case has no [flow] table. `mather new shear` prints an example.")
        keys = CaseFlowKeys.model_construct(
            flow=self.flow, domain=self.domain, regions=self.regions
        )
        given = self._origin.values
        values = {name: given[name] for name in CaseFlowKeys.model_fields if name in given}
        if self.tracers and self.domain.space == "auto":  # only a mesh can follow a plume
            values["domain"] = {**values.get("domain", {}), "space": "mesh"}
            keys = keys.model_copy(
                update={"domain": self.domain.model_copy(update={"space": "mesh"})}
            )
        keys._origin = self._origin._replace(values=values)
        return keys


def all_keys() -> list[str]:
    """Return the name of every table of a case, and every "table.key"."""
    keys = []
    for table, field in Case.model_fields.items():
        model = (get_args(field.annotation) or (field.annotation,))[0]  # X, from X | None
        keys += [table, *(f"{table}.{key}" for key in getattr(model, "model_fields", ()))]
    keys += [f"tracers.NAME.{key}" for key in TracerTable.model_fields]
    return keys + [f"tracers.NAME.sources.NAME.{key}" for key in SourceTable.model_fields]


TableT = TypeVar("TableT", bound=CaseTable)


def validated(
    model: type[TableT],
    values: Mapping[str, Any],
    name: str = "",
    parameters: Mapping[str, float] = {},
    units: Units = SI,
) -> TableT:
    """Return the table, or raise an InputError that calls it `name` and gives its first fault.

    `parameters` are the constants that formulas may use, and quantities are converted to `units`.
    """
    context = NumberContext(parameters, units)
    try:
        table = model.model_validate(dict(values), context=context)
    except ValidationError as error:
        raise InputError(describe_first_fault(error, name, all_keys())) from None
    table._origin = _Origin(values, name, context)
    return table


def validate_case(values: Mapping[str, Any], model: type[TableT]) -> TableT:
    """Return several validated tables, whose numbers may all use flow.parameters."""
    flow = values.get("flow")
    given = flow.get("parameters") if isinstance(flow, Mapping) else None
    parameters = _evaluated_parameters(given) if isinstance(given, Mapping) else {}
    return validated(model, values, parameters=parameters)


class _ParametersTable(CaseTable):
    parameters: dict[str, Number]


def _evaluated_parameters(given: Mapping[str, Any]) -> dict[str, float]:
    """Return the values of flow.parameters, each of which may use those before it."""
    parameters: dict[str, float] = {}
    for name, value in given.items():
        # The coordinates x1.. and the angles theta1.. are the variables of formulas.
        is_variable = name.rstrip("123") in ("x", "theta") and name[-1].isdigit()
        if is_variable or name == "pi" or not name.isidentifier():
            raise InputError(
                f"flow.parameters: '{shorten(name)}' is taken, or not a name. Rename it."
            )
        table = validated(_ParametersTable, {"parameters": {name: value}}, "flow", parameters)
        parameters |= table.parameters
    return parameters


def require_length(key: str, values: Sized | None, length: int, each: str) -> None:
    """Raise an InputError if the key is given, but not with one value for `each`.

    `each` is a noun for the message, such as "driving frequency". `values` is None if not given.
    """
    if values is not None and len(values) != length:
        raise InputError(f"{key} has length {len(values)}. Give {length}: one for each {each}.")
