"""What the command reads from its flags, and what it prints."""
