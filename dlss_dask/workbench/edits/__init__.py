"""What the page can change in the answers, and how that is undone."""
