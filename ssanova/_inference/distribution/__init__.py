"""The fitted distribution of a response, and what follows from several predictors."""
