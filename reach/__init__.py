"""Prove what a system under a neural-network controller will do. docs/python-api.md lists these names.

They are imported on first use, so that `import reach` is quick and the checker runs without Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
