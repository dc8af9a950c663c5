"""Figures of runs, schemes and rates."""
