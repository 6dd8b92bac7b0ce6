"""Ready-made problems, each written in the form language."""
