"""Files: scenarios, saved equilibria, prices and tables."""
