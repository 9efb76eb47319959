"""Several predictors at once: their pass over the rows, their model, and a process in the first."""
