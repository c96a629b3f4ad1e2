"""Which pixels to ask about, and what their answers say of the rest."""
