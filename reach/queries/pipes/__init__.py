"""Questions about a run of flowpipes. Pipes are not stored, so each is worked out again when needed."""
