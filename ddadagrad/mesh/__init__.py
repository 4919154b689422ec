"""Meshes: cells, checks, refinement, aggregation, and dealing them out to the ranks."""
