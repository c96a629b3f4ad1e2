"""From a store to facts, GIS files, figures and reports."""
