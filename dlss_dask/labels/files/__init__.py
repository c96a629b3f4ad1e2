"""Sheets, vector files and legends as records, before they are placed on a scene."""
