"""One agent's order, within limits, while everyone else trades as in equilibrium.

Within this folder a holding is measured from the agent's final target, so an order ends at zero.
Results show the holding itself.
"""
