"""Where a solver saves its work, so that a stopped run can go on."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from mather_hpc.runtime.index_map import Distributed
from mather_hpc.runtime.parallel import Comm


class Journal(Protocol):
    """Where finished solves are saved."""

    def add(self, name: str, arrays: Mapping[str, np.ndarray]) -> None: ...

    def read(self, comm: Comm) -> Iterator[Mapping[str, np.ndarray]]:
        """This rank's share of the entries."""

    # Entries that all ranks make together, in an order that does not depend on them. Collective.

    def write(self, name: str, arrays: Mapping[str, np.ndarray | Distributed]) -> None: ...

    def names(self) -> list[str]: ...

    def recall(self, name: str) -> Mapping[str, np.ndarray]:
        """Whole."""
