"""Outward-rounded bounds on expressions and networks. Nothing here is shared with the engine."""
