"""The saved run and its format."""
