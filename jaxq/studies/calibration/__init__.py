"""Unknown parameters of any model, from metrics that were measured."""

from jaxq.studies.calibration.result import Calibration
from jaxq.studies.calibration.study import calibrate

__all__ = ["Calibration", "calibrate"]
