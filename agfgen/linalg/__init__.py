"""Vectors, Krylov methods and factorisations. They know no form and no space."""
