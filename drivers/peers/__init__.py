"""Other solvers on our discrete problems. They use our private meshes and kernels, to be fair."""
