"""The generator, and the draws that a filter takes from it."""
