"""What runs on the devices: the two matvecs, and the tables that they read. No physics."""
