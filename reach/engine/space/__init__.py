"""The cell graph, and what it settles."""
