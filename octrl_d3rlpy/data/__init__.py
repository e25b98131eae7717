"""Episodes, tables and Minari datasets, turned into checked transitions."""
