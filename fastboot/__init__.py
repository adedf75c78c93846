"""A Numba resampling engine for survey variance estimation.

A design, a statistic and a method give a result (`estimate`); repeat that over samples from a
population and it is a study (`simulate`). The names below and `fastboot.kernels` are the public
interface; the modules that they come from are not.
"""

from fastboot import _startup  # noqa: F401  (first, because the rest takes a second)
from fastboot.adjustments.calibration import Calibrate, Poststratify, Rake
from fastboot.adjustments.first_phase import CalibrateToPhase1
from fastboot.adjustments.imputation import Impute
from fastboot.adjustments.nonresponse import Nonresponse
from fastboot.adjustments.trimming import Trim
from fastboot.designs.supplied import ReplicateWeights
from fastboot.designs.survey import Survey
from fastboot.designs.two_phase import TwoPhase
from fastboot.errors import InputError, ResamplingWarning
from fastboot.estimation.combine import combine, pool
from fastboot.estimation.estimate import estimate
from fastboot.estimation.export import ExportedWeights, replicate_weights
from fastboot.estimation.result import Result
from fastboot.estimation.stored import read_weights, write_weights
from fastboot.files.frame import read_table
from fastboot.methods.bootstraps import BernoulliBootstrap, RaoWuBootstrap
from fastboot.methods.brr import BRR
from fastboot.methods.custom import CustomBootstrap, CustomVariance
from fastboot.methods.form_replication import FayReplication, SuccessiveDifference
from fastboot.methods.jackknife import Jackknife
from fastboot.methods.lee_kim import LeeKimJackknife
from fastboot.methods.linearization import Linearization
from fastboot.methods.studentized import StudentizedBootstrap
from fastboot.methods.two_phase_bootstraps import (
    MeanAdjustedBootstrap,
    PostStratifiedBootstrap,
    ProportionateBootstrap,
    TwoPhaseBootstrap,
)
from fastboot.methods.woodruff import Woodruff
from fastboot.simulation.given_samples import GivenSamples
from fastboot.simulation.grid import StudyGrid, simulate_grid
from fastboot.simulation.simulate import load_study, simulate
from fastboot.simulation.study import Study
from fastboot.simulation.survey_plan import SurveyPlan
from fastboot.simulation.two_phase_plan import TwoPhasePlan
from fastboot.statistics.composite import Plausible
from fastboot.statistics.custom import Custom
from fastboot.statistics.inequality import Gini, LowIncomeProportion, PovertyGap, QuintileShareRatio
from fastboot.statistics.models import LinearModel, LogisticModel, RatioModel
from fastboot.statistics.pairs import PairTotal
from fastboot.statistics.quantiles import CDF, Quantile
from fastboot.statistics.regression import Regression
from fastboot.statistics.smooth import Correlation, Mean, Ratio, Total, Variance
from fastboot.statistics.tables import Count, Share, Table
from fastboot.version import __version__

__all__ = [
    "BRR",
    "BernoulliBootstrap",
    "CDF",
    "Calibrate",
    "CalibrateToPhase1",
    "Correlation",
    "Count",
    "Custom",
    "CustomBootstrap",
    "CustomVariance",
    "ExportedWeights",
    "GivenSamples",
    "FayReplication",
    "Gini",
    "SuccessiveDifference",
    "Impute",
    "InputError",
    "Jackknife",
    "LeeKimJackknife",
    "LinearModel",
    "Linearization",
    "LogisticModel",
    "LowIncomeProportion",
    "Mean",
    "MeanAdjustedBootstrap",
    "Nonresponse",
    "PairTotal",
    "Plausible",
    "PostStratifiedBootstrap",
    "Poststratify",
    "PovertyGap",
    "ProportionateBootstrap",
    "Quantile",
    "QuintileShareRatio",
    "Rake",
    "RaoWuBootstrap",
    "Ratio",
    "RatioModel",
    "Regression",
    "ReplicateWeights",
    "ResamplingWarning",
    "Result",
    "Share",
    "StudentizedBootstrap",
    "Study",
    "StudyGrid",
    "Survey",
    "SurveyPlan",
    "Table",
    "Total",
    "Trim",
    "TwoPhase",
    "TwoPhaseBootstrap",
    "TwoPhasePlan",
    "Variance",
    "Woodruff",
    "__version__",
    "combine",
    "estimate",
    "load_study",
    "pool",
    "read_table",
    "read_weights",
    "replicate_weights",
    "simulate",
    "simulate_grid",
    "write_weights",
]
