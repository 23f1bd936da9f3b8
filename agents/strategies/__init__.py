"""How agents decide. Every module here is loaded, and registers as a plug-in would."""
