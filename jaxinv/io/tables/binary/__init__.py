"""Tables that are stored as columns of numbers, and never pass through text."""
