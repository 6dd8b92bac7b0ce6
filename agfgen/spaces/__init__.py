"""Unknowns, their constraints, and the functions that they describe."""
