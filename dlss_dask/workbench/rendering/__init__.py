"""The page's map tiles."""
