"""Assembly: from the list of terms to a System."""
