"""Polynomial bases on the reference simplex. Nothing here knows a mesh."""
