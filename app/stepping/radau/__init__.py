"""Radau IIA on sums of exponentials: Runge-Kutta convolution quadrature on variable steps."""
