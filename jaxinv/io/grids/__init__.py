"""Regular grids. `grid` reads and writes them, `formats` tells the formats apart, and each format has a file."""
