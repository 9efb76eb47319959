"""What a fit returns: its attributes, predictions, inference, summary, plots and files."""
