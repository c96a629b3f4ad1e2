"""From a store to facts, scores, GIS files and reports."""
