"""What a survey says of its sources."""
