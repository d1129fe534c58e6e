"""Outward-rounded kernels for networks and dynamics."""
