"""Phantom QA: recognise and measure phantoms, and judge the figures by limits and history."""
