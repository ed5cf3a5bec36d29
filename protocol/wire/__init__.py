"""What passes between a device and a server, and how each part of it is checked."""
