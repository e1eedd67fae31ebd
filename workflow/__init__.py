"""The Snakemake workflow: its scripts, report captions and starter study."""
