"""Image restoration by sparse wavelet-frame coefficients, in PyTorch.

Names load on first use, so the command line answers before PyTorch is imported.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
