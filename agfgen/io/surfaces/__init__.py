"""STL, OBJ and PLY files as shapes."""
