"""Finite elements: meshes, energies, and the hierarchy built from them."""
