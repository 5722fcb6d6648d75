"""Compiled numerical building blocks. They take and return arrays, and know nothing of scans."""
