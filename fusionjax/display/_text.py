"""A fit as printed text."""

import textwrap

from fusionjax.display._overview import Section, overview
from fusionjax.results._posterior import Posterior

_WIDTH = 100
_MOST_ROWS = 40
_MOST_NAMES = 30


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that a label cannot steer a terminal."""
    return "".join(c if c.isprintable() or c in " \xa0" else ascii(c)[1:-1] for c in text)


def render_text(posterior: Posterior) -> str:
    summary = overview(posterior)
    lines = []
    for line in (
        summary.title,
        *summary.facts,
        summary.verdict,
        *(f"Note: {n}" for n in summary.notes),
    ):
        lines += _wrap(line, "", "  ")[:12]
    for section in summary.sections:
        lines += ["", *_section(section)]
    return "\n".join(lines)


def _wrap(text: str, first: str, rest: str) -> list[str]:
    options = {"break_long_words": False, "break_on_hyphens": False}
    indents = {"initial_indent": first, "subsequent_indent": rest}
    return textwrap.TextWrapper(_WIDTH, **indents, **options).wrap(printable(text)) or [first]  # type: ignore[arg-type]


def _section(section: Section) -> list[str]:
    rows = section.rows[:_MOST_ROWS]
    effect = max(len("effect"), *(len(row.effect) for row in rows))
    interval = max(len("interval"), *(len(row.interval) for row in rows))
    lines = [*_wrap(section.title, "", "  "), f"  {'effect':>{effect}}  {'interval':>{interval}}"]
    for row in rows:
        lead = f"  {row.effect:>{effect}}  {row.interval:>{interval}}  "
        names = row.names[:_MOST_NAMES]
        if len(row.names) > _MOST_NAMES:
            names.append(f"and {len(row.names) - _MOST_NAMES:,} more")
        if row.remark:
            names[-1] += f" ({row.remark})"
        separator = ";" if any("," in name for name in names) else ","
        line = lead + printable(names[0])
        for name in map(printable, names[1:]):
            if len(line) + len(name) + 3 > _WIDTH:
                lines.append(line + separator)
                line = " " * len(lead) + name
            else:
                line += f"{separator} {name}"
        lines.append(line)
    if len(section.rows) > _MOST_ROWS:
        lines.append(f"  and {len(section.rows) - _MOST_ROWS:,} more rows; see effects()")
    return lines
