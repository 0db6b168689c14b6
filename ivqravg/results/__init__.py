"""What a fit returns, and its tables and plots."""

from ivqravg.results.intervals import ConfidenceSet
from ivqravg.results.process import Process
from ivqravg.results.result import Result

__all__ = ["ConfidenceSet", "Process", "Result"]
