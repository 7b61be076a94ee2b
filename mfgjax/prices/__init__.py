"""Observed prices: reading them from files, their clock, and their trading days."""
