"""Interfaces for programs written against SciPy and PETSc."""
