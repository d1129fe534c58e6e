"""One step of the closed loop, over sets of states."""
