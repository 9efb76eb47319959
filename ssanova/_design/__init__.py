"""From a data frame to clean columns, and from those to S and the subspaces."""
