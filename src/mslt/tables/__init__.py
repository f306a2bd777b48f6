"""The direct methods: a frame in, a `LifeTable` out."""
