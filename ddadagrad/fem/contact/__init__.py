"""Rollers, obstacles and contact between bodies, as bounds after a change of variables."""
