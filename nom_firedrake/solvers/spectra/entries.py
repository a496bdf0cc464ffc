"""What the entries of a PETSc matrix tell, row by row, so that a penalty in some rows does not hide the others."""

import numpy as np
from petsc4py import PETSc

from nom_firedrake.runtime.parallel import Array, anywhere


def diagonal(matrix: PETSc.Mat) -> Array:
    """This rank's part of the diagonal."""
    return matrix.getDiagonal().array_r.copy()


def row_sizes(matrix: PETSc.Mat) -> Array:
    """The sum of the absolute values in each of this rank's rows."""
    starts, _, values = matrix.getValuesCSR()
    rows = len(starts) - 1
    return np.bincount(np.repeat(np.arange(rows), np.diff(starts)), np.abs(values), rows).astype(float)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Whether each row is its column, up to rounding."""
    difference = matrix.transpose(PETSc.Mat())
    difference.axpy(-1.0, matrix)
    return not anywhere(matrix.comm.tompi4py(), np.any(row_sizes(difference) > 1e-11 * row_sizes(matrix)))


def negative_pivots(matrix: PETSc.Mat, may_be_singular: bool, has_dense_row: bool = False) -> int:
    """How many eigenvalues of a symmetric matrix are negative, by Sylvester's law of inertia."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix("nom_inertia_")
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setMumpsIcntl(13, 1)  # ScaLAPACK would not report its pivots
    factor.setMumpsIcntl(14, 200)
    if has_dense_row:
        factor.setMumpsIcntl(7, 6)  # QAMD
    if may_be_singular:  # a pivot that is zero but for rounding has no sign
        factor.setMumpsIcntl(24, 1)
        factor.setMumpsCntl(3, 1e-12)
    pc.setUp()
    count = factor.getMumpsInfog(12)
    factor.destroy()
    pc.destroy()
    return count
