"""Python functions as the expressions of a problem file. Each is called once, with symbols for numbers."""
