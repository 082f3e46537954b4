"""Keeps account of how the tables of one input were read, and says it in plain sentences."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from trustdro.errors import DataWarning, InputError
from trustdro.io.cells.matching import loose
from trustdro.io.cells.rows import Rows, first_of_each
from trustdro.io.cells.table import Labels, Table
from trustdro.io.files import Sheet
from trustdro.io.layouts.base import clean
from trustdro.io.options import OF_SIDE_TABLES, ReadOptions
from trustdro.labels import listing, natural_key

SAID = {
    "event": "events",
    "year": "years",
    "issued": "rounds' dates",
    "cutoff": "cutoffs",
    "horizon": "horizons",
    "source": "sources",
    "region": "regions",
    "value": "forecasts",
    "mean": "means",
    "std": "standard deviations",
    "demand": "demand",
    "sold_out": "sell-outs",
    "as_of": "versions' dates",
}


@dataclass
class Account:
    place: str
    layouts: dict[str, None] = field(default_factory=dict)
    roles: dict[str, dict[str, None]] = field(default_factory=dict)
    ignored: dict[str, None] = field(default_factory=dict)
    columns: set[str] = field(default_factory=set)
    met: dict[str, set[str]] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)  # by region, the name that people know
    _others: list[Table] = field(default_factory=list)  # the cells of the ignored columns

    def add(self, sheet: Sheet, amounts: str) -> None:
        """``amounts`` is the role of a wide table's series."""
        schema, table, names = sheet.schema, sheet.table, sheet.schema.header.names
        self.columns.update(schema.header.cleaned)
        for column, values in sheet.met.items():
            self.met.setdefault(column, set()).update(values)
        if not len(table):
            return
        if schema.columns.remark and schema.columns.layout not in self.layouts:
            warnings.warn(f"{self.place}: {schema.columns.remark}", DataWarning, stacklevel=2)
        self.layouts[schema.columns.layout] = None
        for role, index in [
            *schema.columns.roles.items(),
            *((amounts, item.index) for item in schema.columns.series),
        ]:
            if role != "demand" or amounts == "demand":
                self.roles.setdefault(role, {})[names[index]] = None
        used = schema.columns.used
        if others := [index for index in range(len(names)) if index not in used and names[index]]:
            self.ignored |= dict.fromkeys(names[index] for index in others)
            keys = [schema.keys[index] for index in others]
            self._others.append(
                Table(table.name, table.data.select(keys), table.rows, None, table.titles, table.files)
            )
        if "place" in table and "region" in table:
            regions, places = table.labels("region"), table.labels("place")
            self.places |= {regions[row]: places[row] for row in first_of_each(regions.codes) if places[row]}

    def other_columns(self, rows: Rows) -> dict[str, Labels]:
        """The cells of the ignored columns in these rows, by the columns' names."""
        found: dict[str, np.ndarray] = {}
        names: dict[str, list[str]] = {}
        files = rows.labels["file"]
        ours = files.codes.astype(np.int64) << 40 | rows.numbers["row"]
        code_of = {name: code for code, name in enumerate(files.names)}
        for table in self._others:
            own = table.files or Labels.constant(table.name, len(table))
            theirs = (
                np.array([code_of.get(name, len(code_of)) for name in own.names], np.int64)[own.codes] << 40
                | table.rows
            )
            order = theirs.argsort()
            place = order[np.minimum(np.searchsorted(theirs, ours, sorter=order), len(order) - 1)]
            hit = theirs[place] == ours
            for key in table.data.column_names if hit.any() else ():
                labels, known = table.labels(key), names.setdefault(title := table.titles[key], [""])
                found.setdefault(title, np.zeros(len(rows), np.int32))[hit] = labels.codes[place[hit]] + len(
                    known
                )
                known += labels.names
        return {title: Labels.of(names[title], codes).take(slice(None)) for title, codes in found.items()}

    def mend_for(self, rows: Rows, index: int) -> str:
        """What to do about a conflict between this row and the next."""
        pair = rows.take(np.array([index, index + 1]))
        differing = [title for title, labels in self.other_columns(pair).items() if labels[0] != labels[1]]
        if not differing:
            return "keep one" + (
                "" if "region" in self.roles else ", or name the region's column with --column region=NAME"
            )
        others = self.other_columns(rows)
        title = min(differing, key=lambda title: len(others[title].names))
        return (
            self.ask_for(title, others[title])
            if len(others[title].names) < len(rows) or len(rows) == 2
            else "keep one"
        )

    def ask_for(self, title: str, labels: Labels) -> str:
        values = sorted(filter(None, labels.names), key=natural_key)
        roles = "".join(
            f", or say --column {role}={title}"
            for role in ("region", "source")
            if role not in self.roles and (role == "region" or "demand" not in self.roles)
        )
        return (
            f"the column {title!r} tells them apart, with {listing(values)}; choose with --where "
            f"{title}={values[0]}{roles}"
        )

    def check_filters(self, options: ReadOptions) -> None:
        for column, values in self.met.items():
            if unknown := [
                value for value in options.where[column] if loose(value) not in set(map(loose, values))
            ]:
                raise InputError(
                    f"{self.place}: no row has {column}={unknown[0]}; the column has "
                    f"{listing(sorted(values, key=natural_key), 20)}"
                )

    def describe(self, what: str) -> str:
        """What follows the word "Read". A column is named only if its name is not its role."""
        layouts = ", ".join(layout for layout in self.layouts if layout != "plain")
        sentences = [self.place + f" ({layouts})" * bool(layouts) + f", with {what}"]
        roles = [
            f"the {words} from {listing(self.roles[role], 4)}"
            for role, words in SAID.items()
            if set(map(clean, self.roles.get(role, ()))) - {role}
        ]
        if roles:
            sentences.append("Took " + " and ".join(filter(None, (", ".join(roles[:-1]), roles[-1]))))
        if self.ignored:
            sentences.append(f"Ignored the column{'s' * (len(self.ignored) > 1)} {listing(self.ignored, 6)}")
        return ". ".join(sentences)


def check_named_columns(options: ReadOptions, accounts: Sequence[Account]) -> None:
    """A column that ``--column`` or ``--where`` names must be in some input."""
    columns = set().union(*(account.columns for account in accounts))
    named = [
        ("column", text)
        for role, texts in options.column.items()
        for text in texts
        if role not in OF_SIDE_TABLES
    ]
    for flag, text in named + [("where", column) for column in options.where]:
        if clean(text) not in columns and not set(map(clean, text.split(","))) <= columns:
            raise InputError(
                f"--{flag} names the column {text!r}, which no input has; there are "
                f"{listing(sorted(filter(None, columns)), 20)}"
            )
