"""The method that grows, from the bad set, the region from which a trajectory can fail."""
