"""What the attributes and arrays around a container's cube say of it."""
