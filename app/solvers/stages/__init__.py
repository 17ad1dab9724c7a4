"""Solving all stages of a Radau step together: in the basis, or on the whole mesh."""
