"""Reads spectral libraries: ENVI's, tables, and the text files of the USGS and ECOSTRESS."""
