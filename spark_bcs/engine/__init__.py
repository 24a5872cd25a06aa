"""What the stages run on: stored stages, shuffles, limits, files. Nothing here knows of sketches."""
