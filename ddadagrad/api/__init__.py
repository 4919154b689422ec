"""The Python doors: meshes, callables and quadratics."""
