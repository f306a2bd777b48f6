"""Panels with regular waves: rows to pairs, pairs to counts, counts to a model, and its tables."""
