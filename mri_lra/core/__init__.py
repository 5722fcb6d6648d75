"""What every layer shares: the scan, its geometry, notices, tables and threads."""
