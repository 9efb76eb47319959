"""The ANOVA design: from terms and rows to S and the subspaces."""
