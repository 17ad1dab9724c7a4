"""The algebraic system in time that the solvers take. It knows no case, mesh or formula."""
