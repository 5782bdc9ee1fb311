"""The edge of the range in which one parameter meets some bounds."""

from jaxq.studies.dimensioning.result import DimensionResult, NoAnswerError
from jaxq.studies.dimensioning.study import dimension

__all__ = ["DimensionResult", "NoAnswerError", "dimension"]
