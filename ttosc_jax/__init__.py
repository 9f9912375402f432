"""Service deployment and task routing for edge networks: TTOSC (arXiv 2508.16293) and beyond.

The names in `__init__.pyi`, `ttosc_jax.learners` and `ttosc_jax.adapters` are the public interface;
all else is internal. They load on first use, so that a command can check its flags before JAX has
started.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
