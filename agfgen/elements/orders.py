"""The orders of elements. They stand apart so that the command can name them without importing sympy."""

DEFAULT_ORDER = 2
MAX_ORDER = 6
