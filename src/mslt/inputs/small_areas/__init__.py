"""Thin counts by group and age: pooled, smoothed, and carried on to the oldest ages."""
