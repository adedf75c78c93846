"""Checkout-only bridge: load the top-level kernels/ folder as fastboot.kernels."""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_init = Path(__file__).resolve().parents[1] / "kernels" / "__init__.py"
_spec = spec_from_file_location(__name__, _init)
sys.modules[__name__] = _module = module_from_spec(_spec)
_spec.loader.exec_module(_module)
