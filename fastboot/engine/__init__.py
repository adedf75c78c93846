"""Replicate weights that are never formed: they answer for totals, or for a few rows.

The names below are those that every layer above speaks in.
"""

# ruff: noqa: F401
from fastboot.engine.batch import Adjustment, Batch
from fastboot.engine.block import Block, PerBlock, shared
from fastboot.engine.dispatch import Switch, general, pays
from fastboot.engine.held import Held
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.phase import Phase
from fastboot.engine.layout.stage import Stage
from fastboot.engine.log import Log, Notes, note, note_each, refuse
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights.base import Scheme, Terms, Weights
from fastboot.engine.weights.collapse import Units
