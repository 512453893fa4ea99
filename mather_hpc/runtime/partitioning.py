"""Dealing a graph's vertices out to the ranks, with few edges between them."""

from contextlib import ExitStack

import numpy as np
from scipy.sparse import csr_matrix

from mather_hpc.runtime.parallel import Comm, concatenate

_PARTITIONERS = ("parmetis", "ptscotch")


def partition(neighbours: csr_matrix, comm: Comm) -> np.ndarray | None:
    """Collective: each vertex's owner, from a rank's run of rows of the adjacency matrix.

    None if this PETSc has no partitioner, or it has left a rank with nothing.
    """
    from petsc4py import PETSc

    present = [name for name in _PARTITIONERS if PETSc.Sys.hasExternalPackage(name)]
    if not present or not hasattr(PETSc, "MatPartitioning"):
        return None
    pattern = (index.astype(PETSc.IntType) for index in (neighbours.indptr, neighbours.indices))
    entries = (*pattern, np.ones(neighbours.nnz, PETSc.ScalarType))
    with ExitStack() as stack:
        graph = PETSc.Mat().createAIJ((neighbours.shape,) * 2, csr=entries, comm=comm)
        partitioner, ranks = PETSc.MatPartitioning().create(comm), PETSc.IS()
        for item in (graph, partitioner, ranks):
            stack.callback(item.destroy)
        partitioner.setAdjacency(graph)
        partitioner.setType(present[0])
        partitioner.setFromOptions()
        partitioner.apply(ranks)
        owners = concatenate(ranks.getIndices().astype(np.int32), comm)
    return owners if np.bincount(owners, minlength=comm.size).all() else None
