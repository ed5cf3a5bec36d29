"""Being a witness: `cosigner` decides and remembers, and `server` speaks HTTP for it."""
