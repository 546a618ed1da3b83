"""The choice of the regularization parameter α: its rules, the search, and its derivatives."""
