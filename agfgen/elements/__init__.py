"""Finite elements and their extensions, in exact arithmetic."""
