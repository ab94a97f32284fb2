"""Pieces of cells, cut by lines, surfaces and points, and quadrature on them."""
