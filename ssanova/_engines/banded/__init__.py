"""The exact engine for one polynomial spline beside parametric terms, in linear time.

The spline's prior is an integrated Wiener process, which is Markov in its first m - 1 derivatives
(Wahba, 1978; Wecker and Ansley, 1983). So the least-squares problem in those *states* at the sorted
sites is banded. Orthogonal rotations solve it, and keep their digits however close two sites are.
"""
