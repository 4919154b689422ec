"""Coarse levels and Schwarz decompositions, and the schedules that join them."""
