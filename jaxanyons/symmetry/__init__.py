"""The group whose sectors a basis resolves, and the orbits of configurations under it."""
