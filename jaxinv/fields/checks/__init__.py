"""What a survey and its fit are checked for: blunders, and errors on withheld data."""
