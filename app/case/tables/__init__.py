"""Measured tables: file → sheet of cells → header and body → columns → times and values.

Start at `reader`, which takes these steps in turn. A datum is a cell that holds a number, a date or
a clock time, and a record is a row with two data or more.

Only `source`, `headers`, `table` and `from_python` load with every case. The others need pandas.
"""
