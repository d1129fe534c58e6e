"""An independent check of a saved verdict. docs/checker.md gives the argument, and an order to read it in."""

from reach.checker.verdict import Check, check

__all__ = ["Check", "check"]
