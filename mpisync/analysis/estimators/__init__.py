"""Statistics on plain arrays. Nothing here knows of files, units or the theory."""
