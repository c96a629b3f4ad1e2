"""The workbench: the page that `label` serves."""
