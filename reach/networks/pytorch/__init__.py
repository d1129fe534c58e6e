"""What PyTorch holds and saves, read without importing it."""
