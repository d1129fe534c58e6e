"""HTML built so that any plain string is escaped, and the frame of the report's page."""

import html
from collections.abc import Iterable, Sequence

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; margin: 0 }
main { max-width: 62rem; margin: 0 auto; padding: 1.5rem 1.25rem 3rem; overflow-wrap: break-word }
h1 { margin: 0.5rem 0 }
h2 { font-size: 1.2rem; margin: 2rem 0 0.6rem; padding-bottom: 0.2rem; border-bottom: 1px solid #ccc }
code { font: 0.85rem/1.45 ui-monospace, monospace; overflow-wrap: anywhere }
pre { background: #f3f3f3; padding: 0.7rem 1rem; white-space: pre-wrap }
.claim { font-size: 1.15rem }
.verdict { padding: 0.7rem 1rem; border-left: 6px solid }
.verdict strong { text-transform: uppercase; letter-spacing: 0.04em; margin-right: 0.8rem }
.proved { border-color: #0072b2; background: #e5f1f8 }
.refuted { border-color: #d55e00; background: #fbeee4 }
.unknown { border-color: #777; background: #f0f0f0 }
dl { display: flex; flex-wrap: wrap; gap: 0.6rem 2.5rem }
dt, figcaption, footer { color: #555; font-size: 0.9rem }
dd { margin: 0; font-weight: 600 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 0.9rem }
th, td { text-align: left; vertical-align: baseline; padding: 0.2rem 1.2rem 0.2rem 0 }
th { border-bottom: 1px solid #888 }
td { border-bottom: 1px solid #e8e8e8 }
td code { display: block; min-width: 14rem }
.numeric th, .numeric td { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
summary { cursor: pointer; color: #005a8c }
figure { margin: 1.5rem 0 2.2rem; text-align: center; break-inside: avoid }
img { max-width: 100% }
footer { margin-top: 2.5rem }
@media print { main { max-width: none; padding: 0 } h2 { break-after: avoid } .scroll { overflow: visible } }
"""


class Html(str):
    """Markup made here. Joining or formatting it gives a plain string, which is escaped again."""


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An element. `class_` is the attribute class."""
    opening = name + "".join(f' {key.rstrip("_")}="{_text(value)}"' for key, value in attributes.items())
    if name in ("img", "meta"):
        return Html(f"<{opening}>")
    inside = "".join(child if isinstance(child, Html) else _text(child) for child in children)
    return Html(f"<{opening}>{inside}</{name}>" + "\n" * (name in ("tr", "li", "section", "figure")))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: bool = False) -> Html:
    head = tag("thead", tag("tr", *(tag("th", heading, scope="col") for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll" + " numeric" * numeric)


def details(summary: str, content: Html, is_open: bool) -> Html:
    return tag("details", tag("summary", summary), content, **({"open": ""} if is_open else {}))


def page(title: str, *body: Html) -> str:
    """A whole document. Its policy lets it load nothing and run nothing."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(_STYLE)),
    )
    return f"<!doctype html>\n{tag('html', head, tag('body', tag('main', *body)), lang='en')}\n"


def _text(text: str) -> str:
    # A control character, such as one that reverses the writing direction, could disguise a claim.
    if not text.isprintable():
        text = "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)
    return html.escape(text)
