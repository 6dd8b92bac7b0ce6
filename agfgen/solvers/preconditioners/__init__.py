"""Multigrid, and the block preconditioners that are made of it."""
