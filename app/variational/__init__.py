"""From a caller's own UFL form to a System. It is to `simulate_form` what app.fem is to a case."""
