"""The machinery of Markov chains: their kernels, and the loop that runs and resumes them."""
