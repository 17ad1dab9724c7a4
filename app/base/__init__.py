"""What every other package builds on: errors, array types, instants and quadrature."""
