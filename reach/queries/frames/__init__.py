"""Questions about a run whose cells live in a frame, asked and answered in the problem's own variables."""
