"""The Python interfaces: meshes, callables, quadratics and training."""
