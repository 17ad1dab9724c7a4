"""The choice of steps: given grids, and those that meet a tolerance."""
