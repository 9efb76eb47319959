"""Shapes and bounds, as linear inequalities on the fit."""
