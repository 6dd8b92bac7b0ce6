"""From sympy to C: lower to a graph, split it into terms, and render the templates."""
