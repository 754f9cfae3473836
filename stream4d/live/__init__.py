"""What needs a camera: the pipeline, the acquisition of a scan, and views for the dashboard."""
