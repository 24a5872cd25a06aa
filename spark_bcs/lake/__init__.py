"""Delta and Iceberg tables: finding one, reading one version of it, and changing it in one commit."""
