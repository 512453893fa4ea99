"""Print the least version of each dependency that pyproject.toml allows, for pip.

NumPy and h5py come with the parallel stack; Debian 12's are the least.
"""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["grib"], *extras["zarr"]):
    if not requirement.startswith(("numpy", "h5py")):
        print(requirement.replace(">=", "=="), end=" ")
