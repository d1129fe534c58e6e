"""Action sets, the cell graph, refinement and witnesses."""
