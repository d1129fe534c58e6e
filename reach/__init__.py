"""Prove what a system under a neural-network controller will do. docs/python-api.md lists these names.

They are imported on first use, so that `import reach` is quick and the checker runs without Numba.
"""

import sys

import lazy_loader

from reach.floats import StrictImports

sys.meta_path.insert(0, StrictImports)
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
