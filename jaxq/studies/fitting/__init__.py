"""From measured data to arrival processes and duration laws, and how well they fit."""

from jaxq.studies.fitting.arrivals import fit_arrivals
from jaxq.studies.fitting.durations import fit_durations
from jaxq.studies.fitting.report import FitReport, FitWarning, fit_report

__all__ = ["FitReport", "FitWarning", "fit_arrivals", "fit_durations", "fit_report"]
