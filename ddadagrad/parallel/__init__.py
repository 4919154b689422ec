"""Launch checks, layouts of distributed vectors, reductions and failing together."""
