"""Between Snakemake and the library: the jobs, and the warm processes that run them."""
