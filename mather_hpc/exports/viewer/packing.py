"""Arrays of whole numbers as short texts, which page/map_data.js unpacks."""

import base64
import zlib

import numpy as np


def packed(rows: np.ndarray) -> str:
    """Return integers [row, entry], deflated and in base64.

    It holds their differences along both axes, which are small for a smooth field. The sign is
    moved to the lowest bit, and the four bytes are stored apart, since they compress better so.
    """
    steps = np.diff(np.diff(rows.astype(np.int64), axis=0, prepend=0), axis=1, prepend=0)
    unsigned = (2 * np.abs(steps) - (steps < 0)).astype("<u4").ravel()
    byte_planes = unsigned.view(np.uint8).reshape(-1, 4).T
    return base64.b64encode(zlib.compress(byte_planes.tobytes())).decode()
