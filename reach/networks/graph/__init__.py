"""Networks that are not chains: operations on several branches, and their lowering to one chain."""
