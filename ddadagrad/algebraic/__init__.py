"""Hierarchies for problems that come with a graph but no coarser mesh."""
