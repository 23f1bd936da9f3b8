"""What the DSO, aggregators and customers each do in a swap market. `mechanisms/swap.py` has them take turns."""
