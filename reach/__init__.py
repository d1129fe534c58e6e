"""Prove what a system under a neural-network controller will do."""
