"""From a workspace to its finished file: the steps, their supervision, `analyze` and `rerun`."""
