"""Shapes, the quadrature rules of the cells they cut, and aggregation."""
