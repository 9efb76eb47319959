"""The exact engine: a kernel matrix for each subspace, over the distinct design points."""
