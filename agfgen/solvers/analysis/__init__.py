"""What a system's form and operator tell about it, and how far a solution can be trusted."""
