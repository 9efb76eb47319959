"""Compare fits to the same observations, by their likelihoods and by a corrected AIC."""
