"""One reader per family of formats. Each describes a file without reading its pixels."""
