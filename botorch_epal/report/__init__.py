"""One HTML file about a result, to pass on."""
