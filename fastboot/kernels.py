"""Checkout-only bridge: load the top-level kernels/ folder as fastboot.kernels."""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kernels import *  # noqa: F403
    from kernels import _basis as _basis
    from kernels import _calibration as _calibration
    from kernels import _collapse as _collapse
    from kernels import _custom as _custom
    from kernels import _distribution as _distribution
    from kernels import _draws as _draws
    from kernels import _factors as _factors
    from kernels import _fitted as _fitted
    from kernels import _forms as _forms
    from kernels import _inequality as _inequality
    from kernels import _jit as _jit
    from kernels import _labels as _labels
    from kernels import _layout as _layout
    from kernels import _least_squares as _least_squares
    from kernels import _linalg as _linalg
    from kernels import _logistic as _logistic
    from kernels import _models as _models
    from kernels import _pairs as _pairs
    from kernels import _poststrata as _poststrata
    from kernels import _products as _products
    from kernels import _quantiles as _quantiles
    from kernels import _raking as _raking
    from kernels import _random as _random
    from kernels import _regression as _regression
    from kernels import _response as _response
    from kernels import _rules as _rules
    from kernels import _sampling as _sampling
    from kernels import _stages as _stages
    from kernels import _studentized as _studentized
    from kernels import _supplied as _supplied
    from kernels import _support as _support
    from kernels import _table_jackknife as _table_jackknife
    from kernels import _tables as _tables
    from kernels import _totals as _totals
    from kernels import _trimming as _trimming
    from kernels import _unequal as _unequal
    from kernels import _variance as _variance
    from kernels import _walks as _walks
    from kernels import _windows as _windows
else:
    _init = Path(__file__).resolve().parents[1] / "kernels" / "__init__.py"
    _spec = spec_from_file_location(__name__, _init)
    sys.modules[__name__] = _module = module_from_spec(_spec)
    _spec.loader.exec_module(_module)
