"""Networks, their file formats, and plain evaluation."""
