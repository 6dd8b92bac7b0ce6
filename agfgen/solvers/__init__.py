"""Linear solvers, and the choice between them."""
