"""A Numba resampling engine for survey variance estimation.

A design, a statistic and a method give a result (`estimate`); repeat that over samples from a
population and it is a study (`simulate`). The names below and `fastboot.kernels` are the public
interface; the modules that they come from are not. Examples assume ``import fastboot as fb`` and
``import numpy as np``.
"""

from fastboot import _startup  # noqa: F401  (first, because the rest takes a second)
from fastboot.adjustments.calibration import Calibrate, CalibrateToPhase1, Poststratify, Rake
from fastboot.adjustments.imputation import Impute
from fastboot.adjustments.nonresponse import Nonresponse
from fastboot.adjustments.trimming import Trim
from fastboot.designs.supplied import ReplicateWeights
from fastboot.designs.survey import Survey
from fastboot.designs.two_phase import TwoPhase
from fastboot.driver.estimate import estimate
from fastboot.driver.export import (
    ExportedWeights,
    read_weights,
    replicate_weights,
    weight_blocks,
    write_weights,
)
from fastboot.driver.influence import influence
from fastboot.errors import InputError, ResamplingWarning
from fastboot.estimators.assisted.models import LinearModel, LogisticModel, RatioModel
from fastboot.files.frame import read_table
from fastboot.methods.balanced.brr import BRR
from fastboot.methods.balanced.quadratic import FayReplication, SuccessiveDifference
from fastboot.methods.bootstrap.one_phase import BernoulliBootstrap, RaoWuBootstrap
from fastboot.methods.bootstrap.studentized import StudentizedBootstrap
from fastboot.methods.bootstrap.two_phase import (
    MeanAdjustedBootstrap,
    PostStratifiedBootstrap,
    ProportionateBootstrap,
    TwoPhaseBootstrap,
)
from fastboot.methods.custom import CustomBootstrap, CustomMethod, CustomReplicates, CustomVariance
from fastboot.methods.jackknife.delete_one import Jackknife
from fastboot.methods.jackknife.two_phase import LeeKimJackknife
from fastboot.methods.linearization.taylor import Linearization
from fastboot.methods.woodruff import Woodruff
from fastboot.results.combine import combine, pool
from fastboot.results.result import Result
from fastboot.simulation.grid import StudyGrid, simulate_grid
from fastboot.simulation.load import load_study
from fastboot.simulation.plans.allocation import allocate
from fastboot.simulation.plans.given_samples import GivenSamples
from fastboot.simulation.plans.survey import SurveyPlan
from fastboot.simulation.plans.two_phase import TwoPhasePlan
from fastboot.simulation.reporting.study import Study
from fastboot.simulation.simulate import simulate
from fastboot.statistics.base import Plausible
from fastboot.statistics.custom import Custom
from fastboot.statistics.inequality import Gini, LowIncomeProportion, PovertyGap, QuintileShareRatio
from fastboot.statistics.pairs import PairTotal
from fastboot.statistics.quantiles import CDF, Quantile
from fastboot.statistics.regression import Cox, Regression
from fastboot.statistics.smooth import Correlation, Mean, Ratio, Total, Variance
from fastboot.statistics.tables import Count, Share, Table
from fastboot.version import __version__

# fmt: off
__all__ = [
    "estimate", "influence", "combine", "pool", "Result", "InputError", "ResamplingWarning",
    # Designs, and their adjustments in a plan
    "Survey", "TwoPhase", "ReplicateWeights", "Calibrate", "CalibrateToPhase1", "Impute",
    "Nonresponse", "Poststratify", "Rake", "Trim",
    # Statistics, and working models
    "Mean", "Total", "Ratio", "Variance", "Correlation", "Share", "Count", "Table", "CDF",
    "Quantile", "Gini", "LowIncomeProportion", "PovertyGap", "QuintileShareRatio", "Regression",
    "Cox", "PairTotal", "Plausible", "Custom", "LinearModel", "LogisticModel", "RatioModel",
    # Methods
    "Linearization", "Woodruff", "Jackknife", "LeeKimJackknife", "BRR", "FayReplication",
    "SuccessiveDifference", "RaoWuBootstrap", "BernoulliBootstrap", "StudentizedBootstrap",
    "MeanAdjustedBootstrap", "PostStratifiedBootstrap", "ProportionateBootstrap",
    "TwoPhaseBootstrap", "CustomBootstrap", "CustomMethod", "CustomReplicates", "CustomVariance",
    # Studies
    "simulate", "simulate_grid", "load_study", "Study", "StudyGrid", "SurveyPlan", "TwoPhasePlan",
    "GivenSamples", "allocate",
    # Weights and files
    "replicate_weights", "weight_blocks", "ExportedWeights", "write_weights", "read_weights",
    "read_table", "__version__",
]
# fmt: on
