"""The form language: sympy expressions times measures."""
