"""The acquisition pipeline: events in, live products and a recording out."""
