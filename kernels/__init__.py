"""Numba kernels: arrays and scalars in and out. Nothing here imports the rest of trajsim."""
