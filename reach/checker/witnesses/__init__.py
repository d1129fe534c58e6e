"""Witnesses, which are confirmed in the same way whatever the kind of certificate."""
