"""A reader for each format. Each has a function `read`, from a path to `Contents`."""
