# How the products appear in `snakemake --report`. Their captions are in workflow/report/.

FORMAT_NAMES = {".csv": "CSV", ".html": "HTML", ".pdf": "PDF", ".png": "PNG", ".tex": "LaTeX"}


def reported(files, category, caption):
    """Mark each of the files for `snakemake --report`, with its name and its format as labels."""
    marked_files = []
    for file in files:
        labels = {"name": file.stem, "format": FORMAT_NAMES[file.suffix]}
        marked = report(str(file), caption=f"../report/{caption}", category=category, labels=labels)
        marked_files.append(marked)
    return marked_files
