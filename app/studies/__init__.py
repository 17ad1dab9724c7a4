"""Many runs with one purpose: observed orders, and the paper's tables."""
