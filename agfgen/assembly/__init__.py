"""From forms to numbers, vectors and operators."""
