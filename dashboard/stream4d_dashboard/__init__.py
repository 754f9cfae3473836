"""The Bokeh dashboard and the HTML report."""
