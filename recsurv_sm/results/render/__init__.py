"""Numbers, tables and summaries as text, Markdown, LaTeX or HTML."""
