"""The driver that joins an engine, a likelihood and an objective into one fit."""
