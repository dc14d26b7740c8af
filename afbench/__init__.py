"""afbench is a toolkit for benchmarking audio fingerprinting systems.

Only the names in `__all__` are public, and `__init__.pyi` lists them. Each name is imported when it is first used, so
that `afbench --help` and scoring do not have to load the audio libraries.
"""

import lazy_loader

from afbench.common.version import VERSION

__version__ = VERSION
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted([*_names, "__version__"])
__dir__ = __all__.copy
