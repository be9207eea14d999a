"""Tables and graphs as people save them, read into arrays."""
