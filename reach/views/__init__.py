"""Terminal output, plots and the report."""
