"""Who knows what and tells whom. Knows nothing of files."""
