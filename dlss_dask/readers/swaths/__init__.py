"""What places a scene that is in sensor geometry."""
