"""Files: the EMD writer and reader, and readers of recorded scans."""
