"""Takes an ended scan to its file, in supervised steps on a helper process or a cluster."""
