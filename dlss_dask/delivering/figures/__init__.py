"""Maps and scenes as pictures."""
