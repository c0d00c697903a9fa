"""The machinery of maximum likelihood: the objective, and the ascent."""
