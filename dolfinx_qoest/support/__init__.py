"""Errors, and the idioms of MPI and NumPy that all layers share."""
