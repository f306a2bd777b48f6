"""Life-table mathematics on arrays. No labels, frames or files.

Shapes use A for age intervals, S for living states and K for absorbing states. Matrices have the
origin in rows. `flows[..., A, S, S + K]` holds rates or probabilities, living destinations first.
Leading axes (groups, draws) are free and broadcast.
"""
