"""What every other package builds on: errors, array types, instants, units and quadrature."""
