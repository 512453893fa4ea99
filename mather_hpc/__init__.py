"""Coherent sets of quasi-periodically driven flows. docs/python.md is the guide to these names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mather_hpc.errors import InputError, MatherError, Stopped
from mather_hpc.version import __version__

if TYPE_CHECKING:
    from mather_hpc.api import (
        Check,
        Convergence,
        Flow,
        Residence,
        Result,
        Sets,
        Spectrum,
        Survival,
        Tracer,
        calibrate,
        check,
        compare,
        converge,
        draw,
        dry_run,
        export,
        find_sets,
        flow_from_arrays,
        flow_from_case,
        flow_from_dataset,
        flow_from_function,
        generator_matrix,
        inspect,
        load,
        plot,
        report,
        residence,
        run,
        run_particles,
        solve,
        tracers,
    )

__all__ = [
    "Check",
    "Convergence",
    "Flow",
    "InputError",
    "MatherError",
    "Residence",
    "Result",
    "Sets",
    "Spectrum",
    "Stopped",
    "Survival",
    "Tracer",
    "__version__",
    "calibrate",
    "check",
    "compare",
    "converge",
    "draw",
    "dry_run",
    "export",
    "find_sets",
    "flow_from_arrays",
    "flow_from_case",
    "flow_from_dataset",
    "flow_from_function",
    "generator_matrix",
    "inspect",
    "load",
    "plot",
    "report",
    "residence",
    "run",
    "run_particles",
    "solve",
    "tracers",
]


def __getattr__(name: str) -> Any:
    """Load the numerical libraries on first use, so that `mather --help` does not wait for them."""
    if name not in __all__:
        raise AttributeError(f"module 'mather_hpc' has no attribute '{name}'")
    return getattr(import_module("mather_hpc.api"), name)


def __dir__() -> list[str]:
    return __all__
