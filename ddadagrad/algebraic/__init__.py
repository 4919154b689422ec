"""Pose a problem that comes as callables and matrices, with no mesh."""
