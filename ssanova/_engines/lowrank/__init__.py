"""The low-rank engine: one pass over the rows gives the Gram matrix of the features."""
