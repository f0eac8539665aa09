"""All solutions of a model: by a proof of uniqueness, by enumeration, or else by a search.

`find` chooses among `monotone`, `enumeration` and `deflation`. Whatever they propose becomes an
entry of the result only through the model's own `solve`, and so passes the usual check.
"""
