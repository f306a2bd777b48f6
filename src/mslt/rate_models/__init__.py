"""Models of transition rates: what regressions on visits and on dated histories share."""
