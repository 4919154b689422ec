"""Rollers, obstacles, ties and contact between bodies, as bounds after a change of variables.

Each condition is a linear inequality or equation on the displacement u (`rows`). Those against
rigid surfaces come from `rigid` and `obstacles`, and those between bodies from the dual mortar
method (`mortar` and `ties`, with the `overlap` of the `segments`). `frames` builds a nodal basis
u = Ty in which each chosen condition bounds one entry of y, and `constraints` puts these together.
"""
