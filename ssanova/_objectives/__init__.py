"""The criteria of a model as functions of its parameters, and the mode at which they are taken."""
