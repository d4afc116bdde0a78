"""Private: text, figures and HTML."""
