"""The scan-end science, a file or folder per subject, and its runner."""
