"""What a fit returns: the public results class, and its summary."""
