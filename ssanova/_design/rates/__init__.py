"""The data sets of hazards and densities, whose likelihoods hold an integral of exp η."""
