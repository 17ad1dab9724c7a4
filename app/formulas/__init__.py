"""Users' formulas: parsed into SymPy trees, examined, and evaluated by walking the tree."""
