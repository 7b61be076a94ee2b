"""Statistics of observed prices: fitting a model to them, and judging the fit."""
