"""The steps of finalisation, in order: `products`, `stages`, `file`, `report`."""
