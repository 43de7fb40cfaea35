"""D, v0 and the release position from a signal in a laminar tube flow.

The names in `__init__.pyi` are the public interface; the modules below them are not. Each is
imported when it is first used, since the numerical stack takes a second to load.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
