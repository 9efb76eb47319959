"""One compiled pass over many rows, for Gram matrices, fitted values and variances.

Every term is a product of marginals, and at one point only a band of each marginal's raw functions
is not zero. So the pass works on products of raw functions, and the features come in once, at the
end. Only `kernels` needs numba, which `rows` imports when a pass is about to begin.
"""
