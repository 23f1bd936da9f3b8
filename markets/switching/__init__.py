"""What the DSO does with its own equipment: switches and soft open points."""
