"""The mathematics, on NumPy and SciPy arrays alone."""
