"""HTML as a reader sees it."""

import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree


class Page(HTMLParser):
    def __init__(self, path=None, html=None):
        super().__init__()
        self.tags, self.texts, self.tables, self._in_cell = [], [], [], False
        self.feed(html or Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)
        sources = [attributes["src"] for tag, attributes in self.tags if tag == "img"]
        self.plots = [ElementTree.fromstring(base64.b64decode(s.split(",")[1])) for s in sources]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())
        if self._in_cell:
            self.tables[-1][-1][-1] += data

    def table(self, first_head, which=0):
        """Return the rows, by their heads, of a table whose first head is this."""
        heads, *rows = [table for table in self.tables if table[0][0] == first_head][which]
        return [dict(zip(heads, row, strict=False)) for row in rows]
