"""The mesh as arrays: its cells, tags and functions, and their bisection."""
