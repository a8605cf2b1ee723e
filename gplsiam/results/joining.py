"""Mark the members that have a meaning over several imputations, with the rule that joins them.

A marked member is written for one fit. `PooledResults` takes over all of them, and no other.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from gplsiam.inference import answers, pooling
from gplsiam.inference.answers import Answer

P = ParamSpec("P")
Results = TypeVar("Results")
Member = TypeVar("Member", bound=Callable[..., Any])

# From what each fit gave, the pooled results and the arguments by name, to the pooled value.
Rule = Callable[[list[Any], Any, dict[str, Any]], Any]


def shared(member: Member) -> Member:
    """Mark a member that reads only other marked members, and what all imputations share."""
    vars(member)["is_pooled"] = True
    return member


def is_pooled(member: Any) -> bool:
    return getattr(getattr(member, "fget", member), "is_pooled", False)


def answer_of(member: Callable[..., Any], results: Any, /, *args: Any, **kwargs: Any) -> Answer:
    """Return the `Answer` behind an `answered` member, joined over any imputations."""
    body, (first, *others) = getattr(member, "body", member), results._fits
    answer: Answer = body(first, *args, **kwargs)
    if not others:
        return answer
    rest = [as_settled(body, answer, each, *args, **kwargs) for each in others]
    return answers.pooled([answer, *rest], results._complete_df)


def as_settled(body: Callable[..., Answer], first: Answer, /, *args: Any, **kwargs: Any) -> Answer:
    """Return another answer, under the arguments that the rows decided for the `first`."""
    given = inspect.signature(body).bind(*args, **kwargs)
    given.arguments.update(first.settled)
    return body(*given.args, **given.kwargs)


def answered(
    body: Callable[Concatenate[Results, P], Answer],
) -> Callable[Concatenate[Results, P], Any]:
    """Turn a function that gives one fit's `Answer` into a member that gives the table."""

    @wraps(body)
    def member(results: Any, /, *args: Any, **kwargs: Any) -> Any:
        return answer_of(body, results, *args, **kwargs).table()

    vars(member)["body"] = body
    return shared(member)


def joined_by(rule: Rule) -> Callable[[Member], Member]:
    """Return the mark of a member whose values a rule joins."""

    def mark(body: Any) -> Any:
        @wraps(body)
        def member(results: Any, *args: Any, **kwargs: Any) -> Any:
            values = [body(each, *args, **kwargs) for each in results._fits]
            if len(values) == 1:
                return values[0]
            given = inspect.signature(body).bind(results, *args, **kwargs)
            given.apply_defaults()
            return rule(answers.in_memory(values), results, given.arguments)

        return shared(member)

    return mark


def mean(values: list[Any], *_: Any) -> Any:
    return sum(values) / len(values)


def tests(tables: list[Any], *_: Any) -> Any:
    """Join tables of tests, each with a `statistic` and a `pvalue`."""
    statistics, pvalues = np.transpose(
        [table[["statistic", "pvalue"]] for table in tables], (2, 0, 1)
    )
    return tables[0].assign(
        statistic=statistics.mean(axis=0), pvalue=pooling.pooled_pvalues(pvalues)
    )
