"""Survey files that are more than a table. Each reader gives a `Table` with plain column names."""
