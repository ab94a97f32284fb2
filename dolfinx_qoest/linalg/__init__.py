"""Finite element spaces as index arrays, and the linear algebra done on them with PETSc."""
