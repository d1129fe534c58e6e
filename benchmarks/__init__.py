"""The benchmarks: `python -m benchmarks`. docs/benchmarks.md gives the method and the results."""
