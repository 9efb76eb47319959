"""Tests of terms, by likelihood ratios and by Wald's method."""
