"""A static Abaqus or CalculiX deck, as another spelling of a problem file.

`keywords` says what may be in a deck. `mesh` finds what its lines name, `materials`, `steps` and
`interactions` read them, and `problem` puts the parts together. The deck's step k of N is the load
step that ends at t = k / N.
"""
