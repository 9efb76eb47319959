"""The low-rank engine's way with random effects that are many, or that correlate.

The features of one grouping, and of those nested in it, meet each other only within a level. So
their Gram matrix is block diagonal, and they are eliminated block by block. Other groupings are
*crossed*, and join the *population's* features and S in a dense corner.
"""
