"""The machinery of iterated filtering."""
