"""A Sphinx extension that offers each tutorial as a Jupyter notebook.

The notebook is made from the page, so the two cannot differ. Examples that start with
``>>>``, plots and Python code blocks become code cells, and the rest Markdown.
"""

import doctest
import re
from pathlib import Path
from textwrap import dedent

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
DIRECTIVE = re.compile(r"\.\. ([\w-]+):: *(.*)")
HEADING = re.compile(r"(.+)\n([=\-~^])\2{2,}")
TABLE = re.compile(r"=+ +=|\+-")
INLINE = re.compile(
    r"``(?P<literal>.+?)``|(?::(?P<role>[\w:]+):)?`(?P<text>[^`]+)`(?P<link>_*)", re.S
)
LABELLED = re.compile(r"(.+?)\s+<(.+)>", re.S)


def blocks(page):
    """Return each paragraph, with the indented lines that belong to it."""
    return re.split(r"\n\s*\n(?=\S)", page.strip())


def inline_markdown(match):
    if match["literal"]:
        return f"`{match['literal']}`"
    text = match["text"]
    if match["role"] == "math":
        return f"${text}$"
    if labelled := LABELLED.fullmatch(text):
        label, target = labelled.groups()
        return f"[{label}]({target})" if match["link"] else label
    if match["role"] == "doc":
        return f"the manual's page *{text}*"
    if match["role"] == "term":
        return text
    if text.startswith("~"):
        text = text.rpartition(".")[2]
    return f"`{text}`"


def markdown(text):
    return new_markdown_cell(INLINE.sub(inline_markdown, text))


def verbatim(text):
    return new_markdown_cell(f"```\n{text}\n```")


def code_cells(text):
    """Return code as cells, with a new one after each example that shows a result."""
    examples = doctest.DocTestParser().get_examples(text)
    if not examples:
        return [new_code_cell(text)]
    sources = [""]
    for example in examples:
        sources[-1] += example.source
        if example.want:
            sources.append("")
    return [new_code_cell(source.rstrip()) for source in sources if source]


def directive_cells(name, argument, rest):
    body = re.sub(r"\A(:[\w-]+:.*\n?)*", "", dedent(rest)).strip("\n")
    if name == "plot" or (name == "code-block" and argument in ("python", "pycon")):
        return code_cells(body)
    if name == "code-block":
        return [verbatim(body)]
    if name == "math":
        return [new_markdown_cell(f"$$\n{argument}{body}\n$$")]
    if name in ("note", "tip", "warning"):
        return [markdown(f"**{name.title()}.** {argument} {body}")]
    raise ValueError(f"A tutorial's {name!r} directive has no form in a notebook.")


def notebook(page):
    """Return the notebook of a page's text."""
    cells, underlines = [], []
    for block in blocks(page):
        first, _, rest = block.partition("\n")
        if directive := DIRECTIVE.match(first):
            cells += directive_cells(*directive.groups(), rest)
        elif first.startswith(".."):  # a comment or a label
            continue
        elif first.startswith(">>>"):
            cells += code_cells(block)
        elif TABLE.match(first):
            cells.append(verbatim(block))
        elif heading := HEADING.fullmatch(block):
            title, underline = heading.groups()
            if underline not in underlines:
                underlines.append(underline)
            cells.append(markdown(f"{'#' * (underlines.index(underline) + 1)} {title}"))
        else:
            cells.append(markdown(block))
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def offer_notebook(app, name, source):
    """Write a tutorial's notebook, and put a link to it under the page's title."""
    if name != "quickstart" and not name.startswith("tutorial_"):
        return
    path = f"_generated/{name}.ipynb"
    nbformat.write(notebook(source[0]), Path(app.srcdir) / path)
    link = f":download:`Download this tutorial as a Jupyter notebook <{path}>`"
    end = HEADING.search(source[0]).end()
    source[0] = f"{source[0][:end]}\n\n{link}{source[0][end:]}"


def setup(app):
    app.connect("source-read", offer_notebook)
    return {"parallel_read_safe": True}
