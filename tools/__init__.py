"""Scripts that make the book. Run each from the top folder, as ``python -m tools.NAME``."""
