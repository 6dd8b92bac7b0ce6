"""Vectors, Krylov methods and factorisations. They know no form."""
