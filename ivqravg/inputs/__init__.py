"""Files, formulas and columns, ending in one validated ``Design``."""
