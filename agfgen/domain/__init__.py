"""A shape on a grid, as a table of pieces."""
