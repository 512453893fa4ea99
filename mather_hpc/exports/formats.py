"""`mather export`: a result in the format that the suffix of the output names."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mather_hpc.errors import InputError
from mather_hpc.exports import geojson, geotiff, netcdf, spreadsheet
from mather_hpc.exports.geotiff import MapChoice
from mather_hpc.exports.output import names_our_generator, read_for_export
from mather_hpc.results.result import Result
from mather_hpc.runtime.files import scratch_for

_GEOTIFF = (".tif", ".tiff")


def write_export(path: Path, output: Path, force: bool, choice: MapChoice) -> Path:
    """Export the result file at `path`, and return the output's path.

    An earlier export at `output` is replaced, and another file only with `force`. An input of
    the run never is.
    """
    # For each suffix: the writer, and the test of whether we wrote an existing file
    formats: dict[str, tuple[Callable[[Result, Path], None], Callable[[Path], bool]]] = {
        ".csv": (spreadsheet.write, spreadsheet.is_ours),
        ".nc": (netcdf.write, netcdf.is_ours),
        ".geojson": (geojson.write, names_our_generator),
        **dict.fromkeys(_GEOTIFF, (partial(geotiff.write, choice=choice), geotiff.is_ours)),
    }
    suffix = output.suffix.lower()
    if suffix not in formats:
        raise InputError(
            f"the suffix of {output} names no format. Use .csv for the tables, .tif for one map, "
            ".nc for all fields, or .geojson for outlines and tracks."
        )
    options = [option for option, value in vars(choice).items() if value is not None]
    if options and suffix not in _GEOTIFF:
        raise InputError(f"--{options[0]} is for one map. Leave it out, or export to a .tif file.")
    write, is_ours = formats[suffix]
    result = read_for_export(path, output, is_ours, force)
    # The fibres are the sets at the stored times, and `residence` has the time scales.
    if not (result.fibres or result.residence or result.tracers):
        raise InputError(
            f"{path} has no sets or times to export. Go on with `mather run --resume`."
        )
    with scratch_for(output) as scratch:
        write(result, scratch)
    if suffix in _GEOTIFF:
        geotiff.drop_caches(output)
    return output
