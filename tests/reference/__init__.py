"""Right answers in NumPy and SciPy. Only the reading of scenarios is shared with the package."""
