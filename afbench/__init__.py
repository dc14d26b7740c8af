"""Measure how good an audio fingerprinting system is. Only the names in `__all__` are public.

`__init__.pyi` lists them. Each is loaded at its first use, so that `--help` and scoring load no audio code.
"""

import lazy_loader

from afbench.common.version import VERSION

__version__ = VERSION
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted([*_names, "__version__"])
__dir__ = __all__.copy
