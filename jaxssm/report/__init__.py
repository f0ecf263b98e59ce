"""Figures and pages. Nothing here is public: results have plotting methods of their own.

The names load on first use, so that a page that draws its own plots does not wait for matplotlib.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__: list[str] = []
