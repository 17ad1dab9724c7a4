"""Convergence studies: errors, orders and extrapolated values on a sequence of refinements."""
