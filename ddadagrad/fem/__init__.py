"""Pose a finite-element problem on meshes: energies, conditions and nodal results."""
