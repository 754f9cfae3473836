"""The Bokeh server application, which runs in a process of its own."""
