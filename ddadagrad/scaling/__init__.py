"""Scaling studies: plan the runs, launch each as an MPI job of its own, and report."""
