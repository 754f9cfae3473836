"""Makes the live products: the scan's setup, and the merged results of its operators."""
