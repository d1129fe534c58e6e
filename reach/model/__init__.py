"""Expressions, problems, the problem file and the simulator."""
