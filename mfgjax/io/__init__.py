"""Files: scenarios, saved equilibria and tables."""
