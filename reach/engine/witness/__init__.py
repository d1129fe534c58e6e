"""Finding and confirming counterexamples, for every method."""
