"""Users' data: all reading, checking, naming and scaling happens here, once.

Any form of `y` goes through one pipeline:

1. `tables/` brings each library's containers down to numbers with names, categories and dates.
2. `reading/` finds the rows, outputs and variables in those, and gives `LabelledValues`.
3. `Ensemble` and `FieldData` check that one form, pair it with `t` and `x`, and keep the result as
   `Runs` or `Measurements`. `ragged/` first puts runs that have their own grids on a common one.
"""
