"""What a notebook shows: displays, DataFrames and the progress bar."""
