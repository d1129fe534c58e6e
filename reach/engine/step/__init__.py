"""One step of the loop over a set of states."""
