"""Wildlife demography from field data: survival, transitions and population growth.

The public names are those of `__init__.pyi`. They load on first use (SPEC 1), so that the command
starts without the numerical stack.
"""

import lazy_loader

from estim.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
