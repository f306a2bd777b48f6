"""Formulas, survey designs and fitted models."""
