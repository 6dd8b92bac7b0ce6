"""Mends triangles, and unites them into one closed polyhedron."""
