"""Figures of results, of models and of errors."""

from mtlm.plot.errors import plot_confusions, plot_error_rates, plot_errors, plot_reliability

__all__ = ["plot_confusions", "plot_error_rates", "plot_errors", "plot_reliability"]
