"""Graphs, block matrices, transfers, their products, and METIS."""
