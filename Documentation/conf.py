# SPDX-License-Identifier: GPL-2.0
"""Sphinx's configuration. "make docs" builds the manual into build/docs."""

import os
import sys
from pathlib import Path

top = Path(__file__).resolve().parent.parent
kernel_tools = Path(os.environ.get("KERNEL_TOOLS", "/usr/local/share/kernel-tools"))

project = "karena"
version = release = (top / "VERSION").read_text().strip()
html_show_copyright = False
# Wide enough for lines of 100 columns.
html_theme_options = {"page_width": "1250px", "body_max_width": "none", "code_font_size": "0.8em"}
primary_domain = "c"
highlight_language = "none"

# The kernel's extension gives ".. kernel-doc:: PATH", with PATH from the checkout's top.
sys.path.insert(0, str(kernel_tools / "Documentation/sphinx"))
os.environ["srctree"] = str(top)
sys.path.insert(0, str(top / "Documentation"))
sys.dont_write_bytecode = True
extensions = ["kerneldoc", "bench_figures"]
kerneldoc_bin = str(kernel_tools / "scripts/kernel-doc")
kerneldoc_srctree = str(top)
c_id_attributes = ["KARENA_API", "__always_inline", "__arena", "__ksym", "__user", "__weak"]
