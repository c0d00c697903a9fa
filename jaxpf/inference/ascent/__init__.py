"""The parts of `fit`: its steps, and their diagnostics."""
