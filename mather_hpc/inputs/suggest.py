"""`mather new FILE...`: a commented case for data files."""

import json
import os
from collections.abc import Sequence

import numpy as np

from mather_hpc.inputs.case.schema import DataTable, validated
from mather_hpc.inputs.data import joining, names
from mather_hpc.inputs.data.masking import water_mask
from mather_hpc.inputs.data.record import Record
from mather_hpc.inputs.dominant_periods import strongest_periods, strongest_tides
from mather_hpc.inputs.meshed.grids import surface_of
from mather_hpc.inputs.units import TIME
from mather_hpc.spaces.mesh.triangles import Mesh, fan

_SERIES_VALUES = 2**21  # of the time series in which periods are looked for
_CELL_PECLET = 10  # speed × spacing / κ, up to which a grid's own detail still sets the rate
_REPEATS = 0.6  # of the variance, which periods must explain to be suggested
_DEPTHS = ("depth", "h", "bathymetry", "bathy", "deptho")
_ELEVATIONS = ("zeta", "ssh", "zos", "elevation", "elev", "eta")


def case_for(files: Sequence[str], given: dict[str, object]) -> str:
    """`given` holds keys of [flow] that the files need to be read at all."""
    with joining.opened(files) as (dataset, source):
        noise = {} if "diffusivity" in given else {"epsilon": 1}
        record = Record(dataset, validated(DataTable, noise | given, "flow"), source, False)
        water = water_mask(record, None, False, True)
        wet = np.flatnonzero(water.wet)
        chosen = wet[:: 1 + len(wet) * record.count // _SERIES_VALUES]
        series = np.concatenate(
            [
                water.filled(v := record.velocity(rows)).reshape(*v.shape[:2], -1)[..., chosen]
                for rows in record.slabs()
            ]
        )
        paths = [os.path.abspath(name) for name in files]
        keys = {
            "file": paths if len(paths) > 1 else paths[0],
            "variables": record.catalogue.components,
        } | given
        lines = [f"# {note[0].upper()}{note[1:]}." for note in record.notes]
        lines += ["[flow]", *(f"{key} = {_toml(value)}" for key, value in keys.items())]
        lines += [*_depth_lines(record), *_driving_lines(record, series.reshape(len(series), -1))]
        if not record.geometry.geographic:
            lines += ["project = true  # remove any divergent part; the run says how large it was"]
        if not given.keys() & {"diffusivity", "epsilon"}:
            lines += _noise_lines(record, float(np.sqrt((series**2).sum(axis=1).mean())))
        lines += ["", "[domain]", *_domain_lines(record)]
        return "\n".join(lines)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
        )
    return json.dumps(value, ensure_ascii=False)


def _depth_lines(record: Record) -> list[str]:
    """Only a velocity that is a mean over the depth keeps Hv, and not v, free of divergence."""
    catalogue, found = record.catalogue, dict[str, str]()
    for key, usual, standard in (
        ("depth", _DEPTHS, "sea_floor_depth"),
        ("elevation", _ELEVATIONS, "sea_surface_height"),
    ):
        for name, item in catalogue.variables.items():
            placed = (
                set(record.geometry.dims) <= set(item.dims) or record.geometry.face_dim in item.dims
            )
            if placed and (
                names.leaf(name) in usual or names.text(item, "standard_name").startswith(standard)
            ):
                found.setdefault(key, name)
    if "depth" not in found:
        return []
    lines = [f"{key} = {_toml(name)}" for key, name in found.items()]
    described = " ".join(
        [
            catalogue.components[0],
            *(names.text(catalogue.first, key) for key in ("standard_name", "long_name")),
        ]
    ).lower()
    if not record.has_levels and not any(
        word in described for word in ("surf", "_sur", "geostrophic")
    ):
        return [
            "# The velocity is taken to be the mean over this depth. Remove it for surface "
            "currents.",
            *lines,
        ]
    return [
        "# If the velocity stands for the whole water column:",
        *(f"# {line}" for line in lines),
    ]


def _driving_lines(record: Record, series: np.ndarray) -> list[str]:
    if record.angles:
        return [
            "# Fill in the frequency of each axis of angles, in turns per unit time:",
            f"# alpha = {[1.0] * len(record.angles)}",
        ]
    if record.times is None or record.count < 2 or not np.ptp(series, axis=0).any():
        return ["# The flow is steady."]
    dated = bool(record.units and record.clock and record.clock.unit)
    seconds = record.units.size(TIME) if record.units and dated else None
    searches = [("periods", *strongest_periods(record.times, series, seconds))]
    if seconds:
        searches.insert(0, ("tides", *strongest_tides(record.times * seconds, series)))
    best = max(share for _, _, share in searches)
    for key, found, share in searches:
        if share > max(_REPEATS, best - 0.15):
            return [f"{key} = {_toml(found)}  # explaining {share:.0%} of the variance in time"]
    return [
        "# No period stands out, so this is taken as a record that never repeats.",
        f'span = "all"  # or [start, end] within {record.clock.extent if record.clock else ""}',
        "# If it does repeat, give one of these instead:",
        '# tides = ["M2"]',
        "# periods = [1.0]",
    ]


def _noise_lines(record: Record, speed: float) -> list[str]:
    geometry = record.geometry
    if geometry.separable and not geometry.geographic:
        spacing = (
            max(np.abs(np.diff(axis)).mean() for axis in geometry.coordinates)
            * record.scales.lengths[0]
        )
    else:
        surface = surface_of(record)
        points = surface.embed(geometry.points)
        if geometry.polygons is None:
            spacing = np.sqrt(
                np.median(np.linalg.norm(np.cross(*np.gradient(points, axis=(0, 1))), axis=-1))
            )
        else:
            spacing = np.median(Mesh.of(surface, points, fan(geometry.polygons)[0]).widths)
    value = f"{float(f'{(speed or 1) * spacing / _CELL_PECLET:.1g}'):g}"
    length, time = (record.units.length, record.units.time) if record.units else ("", "")
    sizes = (
        f"{spacing:.3g} {length}".strip(),
        f"{speed:.3g} {length and f'{length}/{time}'}".strip(),
    )
    return [
        "",
        "# Fill in the diffusivity, which stands for all mixing that the data does not hold. A "
        "spacing",
        "# of {} at {} (rms) resolves about this much or more:".format(*sizes),
        f'# diffusivity = "{value} {length}2/{time}"'
        if record.units
        else f"# diffusivity = {value}",
    ]


def _domain_lines(record: Record) -> list[str]:
    marks = [
        name
        for name, item in record.catalogue.variables.items()
        if "open" in name.lower() and set(item.dims) == set(record.geometry.dims)
    ]
    return [
        f"open = {_toml(marks[0])}"
        if len(marks) == 1
        else '# open = ["x1_min", "x1_max"]  # by default, wherever the flow crosses the boundary',
        "# walls = [true, true]  # for a closed tank; false makes an axis periodic",
        "# `mather inspect CASE -o DIR` shows what was understood.",
    ]
