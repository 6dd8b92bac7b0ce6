"""A reader for each format of image file. Sizes are checked before the data are read."""
