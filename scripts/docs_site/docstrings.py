"""Show each docstring's parameters as they are written.

Griffe would read a shape such as `(runs, outputs)` as Python, repeat an entry for each of its
names, and call the first of several choices the default, which it need not be.
"""

import re
import textwrap

import griffe

SECTION = re.compile(r"^Parameters\n-+\n(.*?)(?=\n\n\w[\w ]*\n-+\n|\Z)", re.DOTALL | re.MULTILINE)
ENTRY = re.compile(r"^(\S.*?)(?: : (.*))?$((?:\n(?: .*)?$)*)", re.MULTILINE)


class AsWritten(griffe.Extension):
    def on_object(self, *, obj, **_):
        if obj.docstring and (written := SECTION.search(obj.docstring.value)):
            entries = [
                griffe.DocstringParameter(names, annotation=kind, description=textwrap.dedent(text))
                for names, kind, text in ENTRY.findall(written[1])
            ]
            for section in obj.docstring.parsed:
                if section.kind is griffe.DocstringSectionKind.parameters:
                    section.value = entries

    def on_function(self, *, func, loader, **_):
        """Replace a default that is the name of a number by that number."""
        for parameter in func.parameters:
            name = getattr(parameter.default, "canonical_path", "")
            if isinstance(parameter.default, griffe.ExprName) and name.startswith("pmcalib."):
                value = getattr(loader.modules_collection[name], "value", None)
                parameter.default = value if isinstance(value, str) else parameter.default
