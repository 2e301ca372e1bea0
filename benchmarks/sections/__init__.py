"""One module for each section of docs/performance.md. `report` measures it and returns its Markdown."""
