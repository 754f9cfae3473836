"""The steps of finalisation, in order: `check`, `products`, `stages`, `pack`, `file`, `report`."""
