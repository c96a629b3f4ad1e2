"""Files wherever they are: paths, object storage and archives."""
