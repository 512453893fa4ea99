"""Writing an export whole or not at all, and never over someone's data."""

import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mather_hpc.errors import InputError, MatherError, shorten
from mather_hpc.version import __version__

NAME = "mather_hpc"
GENERATOR = f"{NAME} {__version__}"
PAPER = (
    'Robin Chemnitz, Maximilian Engel and Péter Koltai, "Extracting coherent sets in aperiodically '
    'driven flows from generators of Mather semigroups", arXiv:2403.19274'
)


def starts_as_ours(path: Path) -> bool:
    """Of a text, whose first lines name its generator."""
    with path.open("rb") as file:
        start = file.read(400)
    return b"generator" in start and NAME.encode() in start


def require_free(output: Path, result: Path, is_ours: Callable[[Path], bool], force: bool) -> None:
    if not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise InputError(
            f"cannot write in the folder {output.parent}. Create it, or choose another with -o."
        )
    if not output.exists():
        return
    if not output.is_file() or (result.exists() and output.samefile(result)):
        what = "the result itself" if output.is_file() else "a folder or a device"
        raise InputError(f"the output {output} is {what}. Give -o another file name.")
    with suppress(OSError):
        if force or not output.stat().st_size or is_ours(output):
            return
    raise InputError(
        f"the output {output} exists, and {NAME} did not export it. Choose another name, or add "
        "--force to replace it."
    )


def written(output: Path, write: Callable[[Path], object]) -> Path:
    scratch = output.with_name(f"{uuid.uuid4().hex}.part")
    try:
        write(scratch)
        os.replace(scratch, output)
    except (OSError, RuntimeError) as error:  # netCDF raises the second
        cause = getattr(error, "strerror", None) or shorten(error)
        raise MatherError(
            f"cannot write {output}: {cause}. Free some space there, or choose another folder."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)
    return output
