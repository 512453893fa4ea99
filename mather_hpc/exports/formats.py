"""`mather export`: a result as netCDF or as GeoJSON, by the suffix of the output."""

from pathlib import Path

from mather_hpc.errors import InputError
from mather_hpc.exports import geojson, netcdf, spreadsheet
from mather_hpc.exports.output import names_our_generator, read_for_export
from mather_hpc.runtime.files import scratch_for

# For each suffix: the writer, and the test of whether we wrote an existing file
_FORMATS = {
    ".csv": (spreadsheet.write, spreadsheet.is_ours),
    ".nc": (netcdf.write, netcdf.is_ours),
    ".geojson": (geojson.write, names_our_generator),
}


def write_export(path: Path, output: Path, force: bool) -> Path:
    """Export the result file at `path`, and return the output's path.

    An earlier export at `output` is replaced, and another file only with `force`. An input of
    the run never is.
    """
    if output.suffix.lower() not in _FORMATS:
        raise InputError(
            f"the suffix of {output} names no format. Use .csv for the tables, .nc for the "
            "fields, or .geojson for outlines and tracks."
        )
    write, is_ours = _FORMATS[output.suffix.lower()]
    result = read_for_export(path, output, is_ours, force)
    # The fibres are the sets at the stored times, and `residence` has the time scales.
    if not (result.fibres or result.residence or result.tracers):
        raise InputError(
            f"{path} has no sets or times to export. Go on with `mather run --resume`."
        )
    with scratch_for(output) as scratch:
        write(result, scratch)
    return output
