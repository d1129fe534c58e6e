"""Questions about a saved run."""
