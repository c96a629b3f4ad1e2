"""Training labels, truths and masks, from the user's files to a scene's pixels."""
