"""Measured tables: file → sheet of cells → header and body → columns → times and values.

Only `source`, `headers`, `table` and `from_python` load with every case. The others need pandas.
"""
