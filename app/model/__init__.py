"""A Case on its mesh: the matrices, loads and functionals of the finite element system."""
