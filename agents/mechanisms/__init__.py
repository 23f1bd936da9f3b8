"""One protocol a file. Every module here is loaded, and registers as a plug-in would."""
