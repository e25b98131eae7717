"""Parsed formulas as trees of plain values, which can be saved, evaluated and taken apart."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

#: A number, a column's name, or an operation's name followed by its arguments. The operations'
#: names are part of the model file format.
Term: TypeAlias = float | str | tuple

#: The operation that reads its argument in the next row. `with_next` resolves it.
NEXT = "next"


def evaluate(
    term: Term, leaf: Callable[[float | str], Any], apply: Callable[[str, list[Any]], Any]
) -> Any:
    """Folds a term from its leaves up, in whatever arithmetic the two functions supply."""
    if isinstance(term, tuple):
        return apply(term[0], [evaluate(argument, leaf, apply) for argument in term[1:]])
    return leaf(term)


def columns_in(term: Term) -> set[str]:
    if isinstance(term, tuple):
        return set().union(*map(columns_in, term[1:]))
    return {term} if isinstance(term, str) else set()


def renamed(term: Term, names: Mapping[str, Term]) -> Term:
    """With another name, or a whole term, in place of each column."""
    return evaluate(
        term,
        lambda leaf: names[leaf] if isinstance(leaf, str) else leaf,
        lambda operation, arguments: (operation, *arguments),
    )


def next_columns_in(term: Term) -> set[str]:
    """The columns that are read in the next row."""
    if not isinstance(term, tuple):
        return set()
    return columns_in(term) if term[0] == NEXT else set().union(*map(next_columns_in, term[1:]))


def with_next(term: Term, now: Mapping[str, Term], later: Mapping[str, Term]) -> Term:
    """`renamed` by ``later`` inside each `NEXT`, which it removes, and by ``now`` elsewhere."""
    if not isinstance(term, tuple):
        return renamed(term, now)
    if term[0] == NEXT:
        return renamed(term[1], later)
    return (term[0], *(with_next(argument, now, later) for argument in term[1:]))


def nearest_turn(angle: Term, other: Term) -> Term:
    """``angle`` in the turn that lies nearest to ``other``."""
    return ("add", other, ("wrap", ("subtract", angle, other)))


def summands(term: Term) -> Iterator[Term]:
    """Terms that add up to this one, with signs and constant factors multiplied out."""
    match term:
        case ("add", left, right):
            yield from (*summands(left), *summands(right))
        case ("subtract", left, right):
            yield from (*summands(left), *summands(("negative", right)))
        case ("positive" | "negative" as sign, inner):
            yield from ((sign, part) for part in summands(inner))
        case ("multiply", factor, inner) if not columns_in(factor):
            yield from (("multiply", factor, part) for part in summands(inner))
        case ("multiply" | "divide" as operation, inner, factor) if not columns_in(factor):
            yield from ((operation, part, factor) for part in summands(inner))
        case _:
            yield term


def total(terms: list[Term]) -> Term:
    """Their sum, nested by halves so that it stays shallow."""
    if len(terms) < 2:
        return terms[0] if terms else 0.0
    return ("add", total(terms[: len(terms) // 2]), total(terms[len(terms) // 2 :]))
