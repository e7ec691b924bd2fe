"""The explorer widgets: controls from ipywidgets over live Bokeh plots."""
