"""What every package is built from: errors, statuses, pytrees, precision, argument checks and memory limits."""
