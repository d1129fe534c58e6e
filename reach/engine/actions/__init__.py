"""Action sets, and the network verifiers that give them."""
