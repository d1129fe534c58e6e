"""The flowpipe method: the tree divides the starts, and each cell is carried to the horizon as one set."""
