"""The caller's tables, from any library, and what their columns hold."""
