"""Compiles generated C, caches the libraries, and loads them."""
