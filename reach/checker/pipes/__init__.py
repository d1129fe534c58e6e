"""The certificate of the kind "flowpipes": every cell's pipe is worked out again."""
