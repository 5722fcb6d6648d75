"""Thin adapters that put the public API into other programs."""
