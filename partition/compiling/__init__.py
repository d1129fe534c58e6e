"""What lies behind `partition.jit`: the compiler's passes, the cache, and compiling on several cores.

These modules use private parts of Numba, whose version is bounded.
"""
