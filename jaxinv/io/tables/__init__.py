"""Tables of any layout: delimited text, Geosoft XYZ, ASEG-GDF2, Excel and Parquet."""
