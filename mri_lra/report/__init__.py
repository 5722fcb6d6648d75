"""Self-contained HTML pages and CSV tables, made from results only."""
