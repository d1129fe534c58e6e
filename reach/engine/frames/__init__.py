"""Forward growth of cells in coordinates that are fitted to the closed loop."""
