"""Where the coefficients live: on the mesh, or in a small basis. The only users of KSP."""
