"""One model for each of many responses that share a design."""

from ssanova._each.fit import fit_each

__all__ = ["fit_each"]
