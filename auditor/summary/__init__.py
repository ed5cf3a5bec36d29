"""What a replayed log says, in figures and plain words."""
