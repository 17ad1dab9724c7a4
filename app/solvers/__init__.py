"""Solving a step: in a small basis or on the whole mesh. The only users of KSP."""
