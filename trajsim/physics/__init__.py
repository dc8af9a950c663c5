"""Models, schemes and exact predictions: NumPy and SciPy, with no sampling and no I/O."""
