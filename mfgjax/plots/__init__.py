"""Figures from results. They need no display, and leave pyplot's state alone."""
