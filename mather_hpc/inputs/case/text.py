"""Reading a text file however it was saved."""

import codecs
from pathlib import Path

from mather_hpc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like UTF-16's mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""})


def read_text(path: Path, largest: int) -> str:
    """The file's text, with plain spaces, minus signs and line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > largest:
        raise InputError(
            f"{path} is larger than the limit of {largest / 2**20:g} MiB. Check that it is the "
            "right file; bulk data belongs in netCDF."
        )
    if "\0" in (text := decoded_text(raw)):
        raise InputError(f"{path} is not a text file, or is cut off. Save it as UTF-8 text.")
    return text


def decoded_text(raw: bytes) -> str:
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page, so only comments can come out wrong.
        text = raw.decode("cp1252", errors="replace")
    return text.translate(_PLAIN).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 4 and min(even, odd) < 4:  # UTF-16 with no mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
