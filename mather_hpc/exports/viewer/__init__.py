"""The data of the report's interactive map, which the scripts page/map_*.js draw.

The page gets the meshes themselves and quantised values at their points. So it shows whatever the
solver resolved, at any zoom, and can tell the value under the pointer.
"""

from mather_hpc.exports.viewer.document import map_data

__all__ = ["map_data"]
