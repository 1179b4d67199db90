"""Put each tutorial's outputs into its page, and offer the page as a notebook.

The start page counts as a tutorial. The variable RUN says which to run: "all", or names such as
"index flagp". The others show their last results, if they have any.
"""

import base64
import html
import logging
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
import notebooks
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from nbclient.exceptions import CellExecutionError
from nbformat import v4

log = logging.getLogger("mkdocs.hooks.tutorials")
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
# Outputs join a page only once it is HTML, so that Markdown cannot alter them.
_outputs = {}


def on_files(files, config):
    pages = {
        Path(file.src_uri).stem: file
        for file in files.documentation_pages()
        if re.fullmatch(r"index\.md|tutorials/(?!index\.).*", file.src_uri)
    }
    chosen = os.environ.get("RUN", "").split()
    if unknown := set(chosen) - {"all", "none", *pages}:
        raise PluginError(
            f"RUN names {sorted(unknown)}. Choose from all, none, {', '.join(pages)}."
        )
    # Much of a page's time is compiling, on one core. Each has a kernel of its own.
    with ThreadPoolExecutor(2) as pool:
        runs = [name in chosen or "all" in chosen for name in pages]
        every = list(pool.map(_results, pages.values(), runs))
    for (name, file), results in zip(pages.items(), every, strict=True):
        blocks, ending = notebooks.split(file.content_string)
        made = {}
        _outputs[file.src_uri] = [
            "".join(_html(block, result["outputs"], name, made))
            for block, result in zip(blocks, results, strict=True)
        ]
        made[f"{name}.ipynb"] = nbformat.writes(_notebook(blocks, results, ending))
        for path, content in made.items():
            uri = Path(file.src_uri).with_name(path).as_posix()
            files.append(File.generated(config, uri, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri not in _outputs:
        return markdown
    blocks, ending = notebooks.split(markdown)
    parts = [f"{b.prose}```python\n{b.code}\n```\n\n<!-- output -->\n" for b in blocks]
    markdown = "".join(parts) + ending
    if page.is_homepage:
        return markdown
    title, _, body = markdown.partition("\n")
    link = f"[Download as a notebook]({page.file.name}.ipynb){{ .md-button .notebook download }}"
    return f"{title}\n\n{link}\n{body}"


def on_page_content(content, page, **_):
    outputs = iter(_outputs.get(page.file.src_uri, ()))
    return re.sub("<!-- output -->", lambda match: next(outputs, match[0]), content)


def _results(file, run):
    start, (blocks, _) = time.monotonic(), notebooks.split(file.content_string)
    try:
        results = notebooks.results(Path(file.abs_src_path), blocks, run=run)
    except CellExecutionError as error:
        log.warning("%s: %s", file.src_uri, str(error)[-3000:])
        results = None
    if results is None:
        return [{"outputs": []} for _ in blocks]
    if run:
        log.info("%s took %.0f s", file.src_uri, time.monotonic() - start)
        for number, (block, result) in enumerate(zip(blocks, results, strict=True), 1):
            for fault in notebooks.faults(block, result):
                log.warning("%s, block %d: %s", file.src_uri, number, fault)
    return results


def _html(block, outputs, name, made):
    """Yield each output as HTML, and add its figures to `made`."""
    descriptions = iter(block.figures)
    for out in outputs:
        data = out.get("data", {})
        if "image/png" in data:
            path = f"{name}-{len(made) + 1}.png"
            made[path] = base64.b64decode(data["image/png"])
            size, alt = out["metadata"]["image/png"], html.escape(next(descriptions, ""))
            image = f'<img src="{path}" alt="{alt}" width="{size["width"]}">'
            yield f'<p class="figure"><a href="{path}">{image}</a></p>'
        elif "text/html" in data:
            yield f'<div class="output rich" data-search-exclude>{data["text/html"]}</div>'
        else:
            text = html.escape((out.get("text") or data["text/plain"]).replace("\f", "").rstrip())
            kind = out.get("name", "stdout")
            yield f'<div class="output {kind}" data-search-exclude><pre>{text}</pre></div>'


def _notebook(blocks, results, ending):
    def prose(text):
        # Links to other pages would lead nowhere from a downloaded file.
        plain = re.sub(r"\[([^\]]+)\]\((?!http)[^)]+\)(\{[^}]*\})?", r"\1", text.strip())
        return [v4.new_markdown_cell(plain)] if plain else []

    cells = []
    for count, (block, result) in enumerate(zip(blocks, results, strict=True), 1):
        outputs = [nbformat.from_dict(out) for out in result["outputs"]]
        for out in outputs:
            if "execution_count" in out:
                out["execution_count"] = count
            if "text" in out:
                out["text"] = out["text"].replace("\f", "")
        cells += prose(block.prose)
        cells.append(v4.new_code_cell(block.code, execution_count=count, outputs=outputs))
    return v4.new_notebook(cells=cells + prose(ending), metadata={"kernelspec": KERNEL})
