"""Any input as one lazy cube. Each reader describes a file without reading its pixels."""
