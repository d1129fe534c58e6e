"""An independent check of a saved verdict."""
