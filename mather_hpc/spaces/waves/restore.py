"""A flow in waves from what a result file keeps of it."""

from typing import Any

from mather_hpc.spaces.snapshots import Snapshots
from mather_hpc.spaces.waves.flow import WaveFlow
from mather_hpc.spaces.waves.record import WaveRecord


def restore(arrays: dict[str, Any], **common: Any) -> WaveFlow:
    keys = {name: arrays[name] for name in ("modes", "coefficients", "threshold")} | common
    keys["is_restored"] = True
    if "knots" not in arrays:
        return WaveFlow(**keys)
    return WaveRecord(**keys, snapshots=Snapshots(arrays["knots"]))
