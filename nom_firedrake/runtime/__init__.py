"""What every layer needs of MPI and of PETSc's log."""
