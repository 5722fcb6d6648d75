"""Files, folders and zips, whatever they hold."""
