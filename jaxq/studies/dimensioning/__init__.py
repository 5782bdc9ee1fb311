"""The edge of the range in which one parameter meets some bounds."""

from jaxq.studies.dimensioning.study import DimensionResult, dimension
from jaxq.studies.dimensioning.trials import NoAnswerError

__all__ = ["DimensionResult", "NoAnswerError", "dimension"]
