"""Check shots: interval speeds and the time-depth curve of a well."""
