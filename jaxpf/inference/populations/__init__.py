"""The machinery of SMC²: a population of parameter particles, each of which owns a filter."""
