"""Measured tables: file → rows of cells → header and body → columns → times and values."""
