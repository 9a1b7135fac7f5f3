"""Run notebooks in place, and leave them clean to commit: ``python tutorials/execute.py NOTEBOOK ...``."""

import os
import sys

import nbformat
from nbclient import NotebookClient


def executed(path: str, folder: str = ".") -> nbformat.NotebookNode:
    """The notebook after a run in a folder, without times, versions or widgets. A warning is an error."""
    notebook = nbformat.read(path, as_version=4)
    options = {"record_timing": False, "store_widget_state": False, "coalesce_streams": True}
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}, **options).execute()
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec, "language_info": {"name": "python"}}
    for cell in notebook.cells:
        cell.metadata = {}
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr" or any("widget" in kind for kind in output.get("data", {})):
                raise RuntimeError(f"{path} shows a warning or a progress bar: {output.get('text', output)}")
    return notebook


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # With any other backend than the kernel's, no figure is stored.
    for name in sys.argv[1:]:
        nbformat.write(executed(name), name)
