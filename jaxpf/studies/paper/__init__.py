"""The nine figures of Chopin, Singh, Soto and Vihola (arXiv:2203.10037), from the experiments of its section 7.

The unit of work is a cell: one scheme at one setting, run as replicate filters on the OU box or as one PMMH chain on
the Cox process. Each cell is saved when it ends, and several figures may share it.
"""
