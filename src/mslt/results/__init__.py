"""Labels on `core`'s arrays: what a table holds, its measures, intervals and contrasts."""
