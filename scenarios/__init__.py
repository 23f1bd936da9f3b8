"""The scenario schema, readers for users' files and the shipped cases. Knows nothing of run folders."""
