"""Track lists, filtering, and the built-in synthetic sounds."""
