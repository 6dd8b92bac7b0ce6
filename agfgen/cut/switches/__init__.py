"""Finds the walls on which an integrand has a kink or a jump."""
