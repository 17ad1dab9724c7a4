"""A case on its mesh: the list of terms, and the matrices, loads and readings made from it."""
