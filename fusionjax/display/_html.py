"""A fit as HTML: a fragment for notebooks, and a page that needs no other file."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence

from fusionjax._version import __version__
from fusionjax.display import _panels
from fusionjax.display._overview import Overview, Row, Section, overview
from fusionjax.display._text import printable
from fusionjax.results._posterior import Posterior

_MOST_ROWS = 40
_MOST_NAMES = 60
_MOST_MODELS = 10
_MOST_DIAGNOSTICS = 10
# Colours are translucent or inherited, so that a notebook's dark theme works too.
_STYLE = """
.fusionjax{line-height:1.45;overflow-wrap:anywhere}
.fusionjax p{margin:.3em 0}
.fusionjax .scroll{overflow-x:auto}
.fusionjax table{border-collapse:collapse;margin:.5em 0;table-layout:auto}
.fusionjax th,.fusionjax td{padding:.3em .7em;text-align:left;vertical-align:top;
border-bottom:1px solid #8884}
.fusionjax th{white-space:nowrap}
.fusionjax .number{text-align:right;white-space:nowrap;font-variant-numeric:tabular-nums}
.fusionjax .level{display:inline-block;margin:1px 0;padding:0 .4em;border-radius:4px;
background:#8882;white-space:pre-wrap}
.fusionjax .good,.fusionjax .bad,.fusionjax .note{margin:.6em 0;padding:.5em .8em;
border-left:4px solid}
.fusionjax .good{border-color:#009e73;background:#009e731c}
.fusionjax .bad{border-color:#d55e00;background:#d55e0024;font-weight:600}
.fusionjax .note{border-color:#e69f00;background:#e69f001c}
"""
_PAGE_STYLE = """
body{font-family:system-ui,sans-serif;max-width:72rem;margin:2rem auto;padding:0 1rem;
color:#1a1a1a;background:#fff}
h1{font-size:1.5rem}h2{font-size:1.15rem;margin-top:2.2rem}
.figures{display:flex;flex-wrap:wrap;gap:1.2rem 2rem;align-items:flex-start;margin-top:1rem}
figure{margin:0;max-width:100%;break-inside:avoid}img{max-width:100%}
figcaption{width:0;min-width:100%}figcaption,footer{color:#555;font-size:.85rem}
footer{margin-top:2.5rem}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_READING = (
    "Levels in one row form a group: the data gives no good reason to tell their effects apart. "
    "A group's effect is the mean of its levels' effects, with the other terms held fixed."
)


def _text(value: object) -> str:
    """Escaped text. A notebook's MathJax skips a delimiter that has an element to itself."""
    escaped = html.escape(printable(str(value)))
    return escaped.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def fragment(posterior: Posterior) -> str:
    summary = overview(posterior)
    parts = [_head(summary, "h4"), *(_section(s, "h5", brief=True) for s in summary.sections)]
    classes = "fusionjax tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}"><style>{_STYLE}</style>{"".join(parts)}</div>'


def page(posterior: Posterior) -> str:
    summary = overview(posterior)
    factors = [term for term in posterior.terms if term.levels]
    drawn = _panels.most_probable(posterior, factors, 2 * _panels.MOST_FACTORS)
    parts = [_head(summary, "h1"), f"<p>{_READING}</p>" if factors else ""]
    if len(drawn) < len(factors):
        parts.append(f"<p>The {len(drawn)} most probable factors and blocks have figures.</p>")
    for section in summary.sections:
        parts.append(_section(section, "h2", brief=False))
        if section.term is not None and section.term in drawn:
            parts.append(_figures(_panels.for_term(posterior, section.term)))
    if panels := _panels.for_model(posterior):
        parts += ["<h2>Terms side by side</h2>", _figures(panels)]
    parts += [_models(posterior), _priors(posterior), _diagnostics(posterior)]
    body = "\n".join(parts)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(printable(summary.title))}</title>\n"
        f"<style>{_PAGE_STYLE}{_STYLE}</style></head>\n"
        f'<body><main class="fusionjax">\n{body}\n</main>\n'
        f"<footer>Made with fusionjax {__version__}.</footer></body></html>\n"
    )


def _head(summary: Overview, heading: str) -> str:
    return "".join(
        [
            f"<{heading}>{_text(summary.title)}</{heading}>",
            *(f"<p>{_text(fact)}</p>" for fact in summary.facts),
            f'<p class="{"good" if summary.converged else "bad"}">{_text(summary.verdict)}</p>',
            *(f'<p class="note">{_text(note)}</p>' for note in summary.notes),
        ]
    )


def _table(
    header: Sequence[str], rows: Iterable[Sequence[str]], numbers: Sequence[int] = ()
) -> str:
    """`rows` are HTML already, and `numbers` are the columns to align right."""

    def line(tag: str, cells: Iterable[str]) -> str:
        starts = [
            f'<{tag} class="number">' if i in numbers else f"<{tag}>" for i in range(len(header))
        ]
        return f"<tr>{''.join(f'{s}{c}</{tag}>' for s, c in zip(starts, cells, strict=True))}</tr>"

    head, body = line("th", map(_text, header)), "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _names(names: Sequence[object], most: int | None = None) -> str:
    shown = " ".join(f'<span class="level">{_text(name)}</span>' for name in names[:most])
    return (
        shown if most is None or len(names) <= most else f"{shown} and {len(names) - most:,} more"
    )


def _section(section: Section, heading: str, brief: bool) -> str:
    def cells(row: Row) -> list[str]:
        names = _names(row.names, _MOST_NAMES if brief else None)
        return [row.effect, row.interval, f"{names} {_text(row.remark)}".rstrip()]

    rows = section.rows[:_MOST_ROWS] if brief else section.rows
    header = ["Effect", "95% interval", "Name" if section.term is None else "Group"]
    rest = len(section.rows) - len(rows)
    more = f"<p>And {rest:,} more rows; see effects().</p>" if rest else ""
    table = _table(header, map(cells, rows), (0, 1))
    return f"<{heading}>{_text(section.title)}</{heading}>{table}{more}"


def _models(posterior: Posterior) -> str:
    def cell(value: object) -> str:
        if isinstance(value, list | tuple):
            return _names(value, _MOST_NAMES) or "none"
        if isinstance(value, dict):
            return "<br>".join(f"{_text(key)}: {cell(part)}" for key, part in value.items())
        if isinstance(value, bool):
            return "yes" if value else ""
        return f"{value:.3g}" if isinstance(value, float) else _text(value)

    if not (models := (posterior.draws.models or [])[:_MOST_MODELS]):
        return ""
    keys = list(dict.fromkeys(key for model in models for key in model))
    rows = ([cell(model.get(key, "")) for key in keys] for model in models)
    header = [key.replace("_", " ").capitalize() for key in keys]
    return f"<h2>The most probable models</h2>{_table(header, rows)}"


def _priors(posterior: Posterior) -> str:
    terms: dict[str, list[str]] = {}
    for name, prior in posterior.priors.items():
        terms.setdefault(prior, []).append(name)
    rows = ([_text(prior), _names(names, _MOST_NAMES)] for prior, names in terms.items())
    return f"<h2>Priors</h2>{_table(['Prior', 'Terms'], rows)}"


def _diagnostics(posterior: Posterior) -> str:
    if posterior.draws.thin == 0:
        return ""
    worst = posterior.diagnostics.sort_values("r_hat", ascending=False).iloc[:_MOST_DIAGNOSTICS]
    rows = (
        [_text(name), f"{row['r_hat']:.3f}", f"{row['ess_bulk']:,.0f}"]
        for name, row in worst.iterrows()
    )
    return (
        "<h2>Convergence</h2><p>The quantities on which the chains agree least. R-hat should be "
        "at most 1.01, or 1.05 for a partition or a number of groups.</p>"
        + _table(["Quantity", "R-hat", "Effective draws"], rows, (1, 2))
    )


def _figures(panels: Sequence[_panels.Panel]) -> str:
    figures = "".join(
        f'<figure><img width="{76 * panel.width:.0f}" alt="{html.escape(panel.caption)}" '
        f'src="data:image/svg+xml;base64,{base64.b64encode(_svg(panel)).decode()}">'
        f"<figcaption>{_text(panel.caption)}</figcaption></figure>"
        for panel in panels
    )
    return f'<div class="figures">{figures}</div>'


def _svg(panel: _panels.Panel) -> bytes:
    """Text is left to the browser, which has fonts for scripts that matplotlib's lack."""
    from matplotlib import style
    from matplotlib.figure import Figure

    settings = {"svg.fonttype": "none", "svg.hashsalt": "fusionjax"}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, buffer = Figure((panel.width, panel.height), layout="constrained"), io.BytesIO()
        panel.draw(figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()
