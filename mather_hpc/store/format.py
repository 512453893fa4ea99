"""Recognising a result file. It imports nothing heavy, so that `mather show` starts at once."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mather_hpc.errors import InputError, shorten
from mather_hpc.runtime.stack import open_hdf5

FORMAT = "mather_hpc"
FORMAT_VERSION = 3


@contextmanager
def open_result(path: Path) -> Iterator[Any]:
    """The open h5py file, if it is ours and of a version that this release can read."""
    if not os.path.isfile(path):
        unfinished = os.path.isdir(f"{path}.work")
        cure = (
            "Its run has not finished a stage yet: wait, or go on with --resume."
            if unfinished
            else "Check the path."
        )
        raise InputError(f"there is no result file {path}. {cure}")
    try:
        with open_hdf5(path, "r") as file:
            version = file.attrs.get("format_version")
            if version is None or str(file.attrs.get("format", FORMAT)) != FORMAT:
                raise InputError(
                    f"{path} is not a mather_hpc result file. Name one that `mather run` wrote."
                )
            if int(version) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
                    "this release reads. Upgrade mather_hpc."
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is not a mather_hpc result file, or is cut off or damaged "
            f"({shorten(error, 120)}). Copy it again, or make it anew with `mather run --force`."
        ) from None


def read_summary(path: Path) -> dict[str, Any]:
    with open_result(path) as file:
        return dict(json.loads(file["summary"][()]))
