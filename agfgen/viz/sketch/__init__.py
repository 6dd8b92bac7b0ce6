"""The picture that the command saves of a result. matplotlib would take longer over it than most solves take."""
