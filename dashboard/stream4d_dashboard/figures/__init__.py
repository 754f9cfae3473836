"""The figures of a scan: described once, and drawn in the dashboard, the report and notebooks."""
