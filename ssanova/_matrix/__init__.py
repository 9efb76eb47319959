"""What `ssanova.matrix` is made of: checks of the caller's matrices, their forms, and results."""
