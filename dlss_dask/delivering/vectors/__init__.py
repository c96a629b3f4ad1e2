"""Maps as polygons, and answers as points and polygons."""
