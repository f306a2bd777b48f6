"""Lynch and Brown's Bayesian Sullivan method."""
