"""Device types. Each is described once, and every mechanism uses that description."""
