"""The stages of the pipeline. `dedup.pipeline` calls them in order."""
