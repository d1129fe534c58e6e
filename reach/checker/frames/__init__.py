"""Checks a closed set of cells in the coordinates of a frame."""
