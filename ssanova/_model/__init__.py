"""The model that users write, and the reading of its arguments and of its rows."""
