"""Checks of a model's assumptions, each with advice on what to write instead."""
