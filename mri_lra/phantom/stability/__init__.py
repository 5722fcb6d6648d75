"""Stability of a time series of a phantom, after the fBIRN protocol."""
