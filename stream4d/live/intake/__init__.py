"""Takes a scan in: where it begins and ends, its recording, and the threads that process it."""
