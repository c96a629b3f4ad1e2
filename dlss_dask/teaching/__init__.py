"""From an analyst's answers to a taught map."""
