"""What the mechanisms share under which the DSO pays for a service."""
