"""Keeps programs and pickles that use an earlier release's names working. New code needs none.

| Module | Holds |
|---|---|
| `names` | Tables: where each released module and name is now |
| `members` | Tables: the members and arguments that today's classes and functions used to have |
| `modules` | The import hook, which serves the first tables |
| `attributes` | Applies the second, as each module is imported |
| `release_1`, `release_2` | Adapters, each imported when a program first uses it |
| `formats` | Finishes the models of the older file formats |
"""
