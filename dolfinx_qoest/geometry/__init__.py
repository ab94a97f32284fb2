"""The mesh as arrays, and the cutting, locating and integrating done on it."""
