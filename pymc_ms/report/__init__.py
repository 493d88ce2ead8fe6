"""What users read of a model or a fit: tables, text and LaTeX."""
