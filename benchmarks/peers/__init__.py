"""The peers, run by the Python of their own environment. Nothing here imports cellreach."""
