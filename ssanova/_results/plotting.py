"""The methods of the results that draw."""

from ssanova._results.predicting import Predicting


class Plotting(Predicting):
    """The plots of `SSANOVAResults`."""
