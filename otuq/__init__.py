"""Uncertainty studies on expensive simulation codes: one call for each question, on top of OpenTURNS.

>>> import otuq as uq
>>> uq.wilks.size(coverage=0.95, confidence=0.95)
59
"""

import lazy_loader

__version__ = "0.1.0"

# The names are in __init__.pyi. Each is imported at its first use, since SciPy alone takes longer than OpenTURNS.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
