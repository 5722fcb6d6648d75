"""Gross artefacts in a uniform phantom. Each detector gives a size, which the limits judge."""
