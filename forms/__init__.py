"""UFL only: the weak forms, users' formulas as UFL, and their compilation."""
