"""The mathematics of coordination, in NumPy and SciPy. Nothing here imports OpenMDAO."""
