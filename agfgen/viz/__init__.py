"""Tessellation, plots, and files to look at."""
