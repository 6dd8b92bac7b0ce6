"""Quadrature rules on the cells and facets that a shape cuts."""
