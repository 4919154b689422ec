"""Minimise a quadratic over a box, exactly, with sparse factorisations."""
