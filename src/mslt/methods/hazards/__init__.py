"""Panels with irregular visits: rates in continuous time, or an embedded chain of short steps."""
