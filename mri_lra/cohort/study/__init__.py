"""A study: the SNR of the scans that a table names, and its ratio between groups of them."""
