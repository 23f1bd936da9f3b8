"""What the mechanisms share that steer by a price."""
