"""The HTTP service, its jobs, its client and the explorer page.

`serve` is imported on first use, so that the client and the workers do not load FastAPI.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
