"""A flow on a mesh from what a result file keeps of it."""

from typing import Any

import numpy as np

from mather_hpc.spaces.harmonics import Harmonics
from mather_hpc.spaces.mesh.flow import STORED, MeshFlow
from mather_hpc.spaces.mesh.surfaces import Plane, Sphere
from mather_hpc.spaces.mesh.triangles import Mesh
from mather_hpc.spaces.snapshots import Snapshots


def restore(arrays: dict[str, Any], **common: Any) -> MeshFlow:
    shape = {name: np.asarray(value).tolist() for name, value in arrays["surface"].items()}
    surface = Sphere(**shape) if "radius" in shape else Plane(**shape)
    mesh = Mesh(surface, *(arrays[name] for name in ("points", "triangles", "nodes", "is_open")))
    stored = {name: arrays[name] for name in STORED}
    return MeshFlow(
        mesh=mesh,
        harmonics=(Harmonics if "m" in arrays["terms"] else Snapshots)(**arrays["terms"]),
        **stored,
        **common,
    )
