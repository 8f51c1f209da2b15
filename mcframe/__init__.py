"""Monte Carlo pricing of derivatives: any model, any payoff, an honest error bar."""

import lazy_loader as _lazy

__version__ = "0.2.0"

# Names load on first use, so that a first price does not pay for every model and product.
__getattr__, __dir__, _names = _lazy.attach_stub(__name__, __file__)
_SUBPACKAGES = "analytic", "calibration", "plot", "randomness", "sampling", "testing"
__all__ = [name for name in _names if name not in _SUBPACKAGES]
