"""Which algorithm runs: the options, and the method that they resolve into. See resolve.py."""
