"""From the cache to what people read: the runs' folders, the summary and MLflow."""
