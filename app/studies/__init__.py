"""Many runs with one purpose: sweeps, fits, observed orders, and the paper's tables."""
